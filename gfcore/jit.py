"""The one way that a function becomes a compiled kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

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
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable: compile in memory.
        return cast(Function, numba.njit(**options)(function))
    if hasattr(cache := getattr(compiled, "_cache", None), "_load_overload"):
        compiled._cache.load_overload = partial(_load, cache)
    return cast(Function, compiled)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Load a cached kernel without first setting up the compiler, as numba would.

    That set-up imports all of numba's library and SciPy's linear algebra, which is a quarter of a
    short command's time. A kernel that is not in the cache still gets it when it is compiled.
    """
    rtsys.initialize(context)
    if (found := cache._load_overload(signature, context)) is None:
        context.refresh()
    return found
