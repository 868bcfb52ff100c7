"""Numba's decorators as this project uses them, and the disk cache of their machine code."""

import contextlib
import fcntl
import functools
import hashlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching
from numba.core.runtime import rtsys

from operators.model.compiler import Dispatcher, HelperCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from ((?:operators|pipeline)[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile a loop that allocates nothing, and keep the machine code on disk if possible.

    Without Numba's runtime no references are counted, so passing arrays between these functions
    is free.
    """
    return cast(Function, _CachedDispatcher(function))


def inlined(function: Function) -> Function:
    """Compile a function that only compiled code may call, which takes far less time."""
    options = _OPTIONS | {"no_cpython_wrapper": True}
    dispatcher = Dispatcher(function, targetoptions=options, pipeline_class=HelperCompiler)
    return cast(Function, dispatcher)


def expanded(function: Function) -> Function:
    """Copy a function's body into its compiled callers. One that returns a record needs this."""
    return cast(Function, numba.njit(inline="always")(function))


class _CachedDispatcher(Dispatcher):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions=_OPTIONS)
        self._cache = _CodeCache(function)

    def compile(self, sig: Any) -> Any:
        with self._cache.locks:
            return super().compile(sig)


class _CodeCache(caching.NullCache):
    """One function's machine code on disk. It differs from Numba's `cache=True` in four ways.

    - It reads what `hrs compile` left in the install, even if this user cannot write there.
    - A change to any file that the function's module imports makes the code stale.
    - A hit does not load Numba's compiler, which is a quarter of a command's start.
    - If another process is compiling the function, it waits for that code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        _digest_with_imports(function.__code__.co_filename)  # now, as the files may change later
        self._installed = self._open(_READABLE)
        self.locks = contextlib.ExitStack()  # held from a miss until the code is saved

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        found = _load(self._installed, sig, target_context)
        if not found and (writable := self._open(_WRITABLE)):
            self._lock(Path(writable.cache_path))
            found = _load(writable, sig, target_context)
        if not found:
            _say_compiling()
        return found

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cache := self._open(_WRITABLE):
            with contextlib.suppress(OSError):  # a full disk costs only the next start's time
                cache.save_overload(sig, cres)

    def _lock(self, folder: Path) -> None:
        path = folder / f"{self._function.__module__}.{self._function.__name__}.lock"
        with contextlib.suppress(OSError):  # without a lock, both processes compile
            fcntl.flock(self.locks.enter_context(path.open("w")), fcntl.LOCK_EX)
            self.locks.callback(path.unlink, missing_ok=True)

    def _open(self, locators: tuple[type, ...]) -> Any:
        try:
            return _cache_class(locators)(self._function)
        except RuntimeError:  # this user can write to none of the folders
            return None


def _load(cache: Any, sig: Any, target_context: Any) -> Any:
    try:
        return cache and cache._load_overload(sig, target_context)
    except OSError:
        return None


class _StampedWithImports:
    _py_file: str

    def get_source_stamp(self) -> bytes:
        return _digest_with_imports(self._py_file)


class _NumbaCacheDir(_StampedWithImports, caching.UserProvidedCacheLocator):
    """NUMBA_CACHE_DIR, if it is set."""


class _Install(_StampedWithImports, caching.InTreeCacheLocator):
    """The `__pycache__` beside the source."""


class _ReadOnlyInstall(_Install):
    def ensure_cache_path(self) -> None:
        pass


class _Home(_StampedWithImports, caching.UserWideCacheLocator):
    """The user's cache folder."""


# Of each list, Numba takes the first that is usable.
_READABLE = (_NumbaCacheDir, _ReadOnlyInstall)
_WRITABLE = (_NumbaCacheDir, _Install, _Home)


@functools.cache
def _cache_class(locators: tuple[type, ...]) -> Any:
    impl = type("Impl", (caching.CompileResultCacheImpl,), {"_locator_classes": locators})
    return type("Cache", (caching.FunctionCache,), {"_impl_class": impl})


@functools.cache
def _digest_with_imports(file: str) -> bytes:
    digests: dict[Path, bytes] = {}
    waiting = [Path(file)]
    while waiting:
        if (path := waiting.pop()) not in digests and path.is_file():
            digests[path], imported = _read_source(path)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).digest()


@functools.cache
def _read_source(path: Path) -> tuple[bytes, list[Path]]:
    """Return a file's digest, and the files of this project that its imports may name."""
    source, imported = path.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        base = _ROOT.joinpath(*module.decode().split("."))
        stems = [base / name for name in re.findall(r"\w+", names.decode())]
        imported += [stem.with_suffix(".py") for stem in (stems if base.is_dir() else [base])]
    return hashlib.sha256(source).digest(), imported


@functools.cache
def _say_compiling() -> None:
    logging.getLogger(__name__).info(
        "compiling to machine code, which can take a few minutes and is kept for later runs; "
        "`hrs compile` does it ahead of time"
    )
