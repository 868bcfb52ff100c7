"""Numba, as this project uses it."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile a loop that allocates nothing, and keep the machine code on disk if possible.

    Without Numba's runtime no references are counted, so passing arrays between these functions
    is free. Numba notices edits only in a function's own file: after changing one that another
    file calls, delete the `__pycache__` folders.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function that only compiled code may call, which takes far less time."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def expanded(function: Function) -> Function:
    """Have compiled callers take in a function's body, as one that returns a record needs."""
    return cast(Function, numba.njit(inline="always")(function))
