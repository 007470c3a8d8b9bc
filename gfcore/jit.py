"""The one way that a function becomes a compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cache it on disk, and run it without the GIL."""
    return _compile(function, fastmath=False)


def float_kernel(function: Function) -> Function:
    """Like `kernel`, but float sums may be reordered, which lets LLVM vectorise them."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def require_compiler() -> None:
    """Raise RuntimeError if numba is told not to compile: some kernels have no Python form."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but gfmesh's field arithmetic exists only as compiled "
            "code; unset it, or set it to 0"
        )


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable: compile in memory.
        return cast(Function, numba.njit(**options)(function))
