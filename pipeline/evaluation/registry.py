"""Every policy that `hrs compare` knows. A policy's module is imported only when it runs."""

import difflib
import importlib
import importlib.util
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial

from pipeline.errors import HrsError
from pipeline.evaluation.outcome import Baseline

EXTRA_OF = {"libcachesim": "peers", "torch": "deepcache"}


@dataclass(frozen=True)
class Policy:
    label: str
    function: str = ""  # "module.function" under policies/; HRS runs through the flow instead
    argument: str = ""  # passed to the function first, if given
    package: str = ""  # the optional package that it needs
    quick: bool = False
    sees_future: bool = False
    forecasts: bool = False  # does most of its work once for all capacities
    tuned: bool = False  # runs with the `proxy_cache_min_uses` that is best for plain nginx

    @property
    def is_hrs(self) -> bool:
        return not self.function

    @property
    def is_nginx(self) -> bool:
        return self.function == "nginx.nginx"

    @property
    def rival(self) -> bool:
        """True if it could be deployed in place of HRS."""
        return not (self.is_hrs or self.sees_future)

    @property
    def effort(self) -> float:
        """A rough cost per request, to weight the progress bar."""
        return 3 if self.is_hrs else 0.1 if self.function.startswith(("classic.", "nginx.")) else 1

    @property
    def installed(self) -> bool:
        return not self.package or importlib.util.find_spec(self.package) is not None

    @property
    def how_to_install(self) -> str:
        return f"not installed; run {install_commands([self.package])}"

    def baseline(self) -> Baseline:
        module, name = self.function.split(".")
        function = getattr(importlib.import_module(f"{__package__}.policies.{module}"), name)
        return partial(function, self.argument) if self.argument else function


def _peer(label: str, class_name: str, quick: bool = False) -> Policy:
    return Policy(label, "peers.peer", class_name, "libcachesim", quick)


POLICIES = {
    "hrs": Policy("HRS", quick=True),
    "hrs-min-uses": Policy("HRS min-uses", quick=True, tuned=True),
    "hrs-paper": Policy("HRS paper"),
    "nginx": Policy("nginx", "nginx.nginx", quick=True),
    "nginx-tuned": Policy("Tuned nginx", "nginx.nginx", quick=True, tuned=True),
    "lru": Policy("LRU", "classic.lru", quick=True),
    "lfu": _peer("LFU", "LFU"),
    "arc": _peer("ARC", "ARC", quick=True),
    "s3-fifo": _peer("S3-FIFO", "S3FIFO", quick=True),
    "sieve": _peer("SIEVE", "Sieve", quick=True),
    "w-tinylfu": _peer("W-TinyLFU", "WTinyLFU", quick=True),
    "gdsf": _peer("GDSF", "GDSF", quick=True),
    "lirs": _peer("LIRS", "LIRS"),
    "lecar": _peer("LeCaR", "LeCaR"),
    "cacheus": _peer("Cacheus", "Cacheus"),
    "lhd": _peer("LHD", "LHD", quick=True),
    "lrb": _peer("LRB", "LRB"),
    "3l-cache": _peer("3L-Cache", "ThreeLCache"),
    "oplfu": Policy("OPLFU", "oplfu.oplfu", forecasts=True),
    "popcaching": Policy("PopCaching", "popcaching.popcaching"),
    "deepcache": Policy("DeepCache", "deepcache.deepcache", package="torch", forecasts=True),
    "optimal": Policy("Optimal", "intervals.optimal", sees_future=True, forecasts=True),
    "belady": Policy("Belady", "classic.belady", quick=True, sees_future=True),
}


def install_commands(packages: Collection[str]) -> str:
    extras = ",".join(EXTRA_OF[package] for package in packages)
    return f"`pip install {' '.join(packages)}` or `make install EXTRAS={extras}`"


def choose(names: Iterable[str]) -> list[str]:
    """Return the keys of the named policies and sets, in the order of POLICIES."""
    meanings = {_plain(key): [key] for key in POLICIES}
    meanings["nginx"].append("nginx-tuned")
    meanings["all"] = list(POLICIES)
    meanings["quick"] = [key for key, policy in POLICIES.items() if policy.quick]
    chosen = set()
    for name in names:
        if _plain(name) not in meanings:
            close = difflib.get_close_matches(name.lower(), POLICIES, 1)
            hint = f"did you mean {close[0]}?" if close else f"choose from {', '.join(POLICIES)}"
            raise HrsError(f"--policies: there is no policy {name!r}; {hint}")
        chosen.update(meanings[_plain(name)])
    if not chosen:
        raise HrsError("--policies names no policy")
    return [key for key in POLICIES if key in chosen]


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))
