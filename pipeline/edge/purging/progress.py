"""Which servers have confirmed a purge, and which have yet to."""

from collections import defaultdict
from collections.abc import Iterator

from pipeline.common.units import counted, size_text
from pipeline.edge.purging.messages import Confirmation, Presence, Purge

PRESENT_SECONDS = 86_400  # a server that has been silent for longer is taken to be gone


class PurgeProgress:
    """Awaits the purge's own edges, or else `known_edges` and all whose agents have reported."""

    def __init__(self, purge: Purge, known_edges: set[str]) -> None:
        self._purge = purge
        self._servers: dict[str, set[str]] = defaultdict(set)  # by edge
        self._servers.update({edge: set() for edge in purge.edges or known_edges})
        self._confirmations: dict[tuple[str, str], dict[str, Confirmation]] = defaultdict(dict)

    def add(self, report: Presence | Confirmation) -> None:
        if not self._purge.is_for(report.edge):
            return
        if isinstance(report, Confirmation) and report.id == self._purge.id:
            self._confirmations[report.edge, report.server].setdefault(report.after, report)
        elif report.time < self._purge.time - PRESENT_SECONDS:
            return
        self._servers[report.edge].add(report.server)

    def is_over(self) -> bool:
        return bool(self._servers) and not any(self._awaited())

    def removed(self) -> Iterator[str]:
        """Yield a line for each server that has confirmed, shields first."""
        shields = set(self._purge.shield_of.values())
        for edge, server in sorted(self._confirmations, key=lambda at: (at[0] not in shields, at)):
            own = self._confirmations[edge, server].values()
            files, size = sum(one.files for one in own), sum(one.bytes for one in own)
            yield f"{self._name(edge, server)}: removed {counted(files, 'file')}, {size_text(size)}"

    def faults(self) -> Iterator[str]:
        if not self._servers:
            yield "no edge is known: no agent has reported, and the job has decided nothing"
        yield from self._awaited()
        for (edge, server), own in sorted(self._confirmations.items()):
            if failed := max(one.failed for one in own.values()):
                left = counted(failed, "file")
                yield f"{self._name(edge, server)} could not remove {left}: see its agent's log"

    def _awaited(self) -> Iterator[str]:
        for edge, servers in sorted(self._servers.items()):
            shield = self._purge.shield_of.get(edge)
            first = (self._servers.get(shield) or {"?"}) if shield else {""}
            for server in sorted(servers) or [""]:
                if missing := first - self._confirmations.get((edge, server), {}).keys():
                    is_blocked = shield and any(
                        (shield, other) not in self._confirmations for other in missing
                    )
                    why = f", as it waits for its shield {shield}" if is_blocked else ""
                    yield f"{self._name(edge, server)} did not confirm{why}"

    def _name(self, edge: str, server: str) -> str:
        return f"{edge} ({server})" if len(self._servers[edge]) > 1 else edge
