"""SASL/OAUTHBEARER tokens from a function of the user's, as AWS MSK with IAM needs."""

import functools
import logging
import pkgutil
import runpy
import time
from collections.abc import Callable
from typing import Any

from pipeline.errors import HrsError

# No expiry in seconds is this late, and none in milliseconds this early.
MILLISECONDS_FROM = 1e11

log = logging.getLogger(__name__)


class TokenSource:
    """Calls the function that `name` gives as FILE.py:FUNCTION or MODULE:FUNCTION.

    It is called once on creation, so that a mistake is an `HrsError` at the start. After that,
    each client calls it from a thread of its own, whenever its token is about to expire.
    """

    def __init__(self, name: str, config: str | None, redact: Callable[[object], str]) -> None:
        self._name, self._redact, self._function = name, redact, _load(name)
        self._last = self._fetch(config)
        self._unused = True

    def __call__(self, config: str | None) -> tuple[Any, ...]:
        if self._unused:
            self._unused = False
            return self._last
        try:
            self._last = self._fetch(config)
        except HrsError as error:
            log.warning("%s; it is tried again", error)
            raise
        return self._last

    def _fetch(self, config: str | None) -> tuple[Any, ...]:
        place = f"--token-callback {self._name}"
        try:
            answer = self._function(config)
        except Exception as error:
            raise HrsError(f"{place} failed: {self._redact(repr(error))}") from None
        match answer:
            case (str(token), int(expiry) | float(expiry), *rest) if token and len(rest) <= 2:
                seconds = expiry / 1000 if expiry > MILLISECONDS_FROM else float(expiry)
                if seconds <= time.time():
                    raise HrsError(f"{place} gave the expiry {expiry}, a Unix time that has passed")
                return token, seconds, *rest
        # The answer is left out of the message: it may be the token.
        raise HrsError(f"{place} must return a token and the Unix time of its expiry")


@functools.cache
def _load(name: str) -> Callable[[str | None], Any]:
    where, _, function = name.rpartition(":")
    if not where or not function:
        raise HrsError(
            f"--token-callback is {name!r}: expected FILE.py:FUNCTION or MODULE:FUNCTION"
        )
    try:
        is_file = where.endswith(".py")
        return runpy.run_path(where)[function] if is_file else pkgutil.resolve_name(name)
    except Exception as error:
        raise HrsError(
            f"--token-callback: cannot load {function} from {where}: {error!r}"
        ) from None
