"""The one way that a function becomes a compiled kernel.

A kernel is compiled, or loaded from numba's cache, when it is first called with some argument
types. That takes from milliseconds to seconds, which a node cannot spare once its clock runs. So
every kernel is made ready beforehand, in one of two ways:

- A `common_kernel`, which any node may call, declares its argument types. `load_common_kernels`
  loads them all, whichever shortcut the code around them takes in some field.
- Any other belongs to a decoder or a source code, whose `warm_up` calls it on made-up data.

`watch_kernels` tells of a kernel that is compiled or loaded all the same.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core import event, sigutils
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

#: Numba has an event for compiling, but none for a hit in its cache.
_COMPILE, _LOAD = "numba:compile", "gfcore:load"
#: Each common kernel, with its argument types.
_COMMON: list[tuple[Any, str]] = []


class KernelEvent(NamedTuple):
    """A kernel is about to be compiled, or has been loaded from the cache."""

    #: With its module, as "gfcore.packing._pack".
    name: str
    cached: bool


def kernel(function: Function) -> Function:
    """Compile `function` on first use, cache it on disk, and run it without the GIL."""
    return _compile(function, fastmath=False)


def float_kernel(function: Function) -> Function:
    """Like `kernel`, but float sums may be reordered, which lets LLVM vectorise them."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def common_kernel(arguments: str) -> Callable[[Function], Function]:
    """Like `kernel`, given the argument types in numba's notation; "{symbol}" is a field's type."""

    def declare(function: Function) -> Function:
        compiled = kernel(function)
        _COMMON.append((compiled, arguments))
        return compiled

    return declare


def load_common_kernels(symbol: np.dtype[Any]) -> None:
    """Compile or load the common kernels of all imported modules, for symbols of this type."""
    # The first array given to any kernel makes numba import NumPy's masked arrays, which is slow.
    numba.typeof(np.zeros(1))
    for compiled, arguments in _COMMON:
        # As a tuple of types, which is the key under which a call finds it in the cache.
        types, _ = sigutils.normalize_signature(f"({arguments.format(symbol=symbol.name)},)")
        compiled.compile(types)


@contextmanager
def watch_kernels(tell: Callable[[KernelEvent], object]) -> Iterator[None]:
    """Call `tell` for each kernel that is compiled or loaded, in the thread that needs it.

    A function that uses numba directly, as a plug-in's may, is told of only if it is compiled.
    A forked process does not inherit the watch.
    """
    listener = _Listener(tell)
    with event.install_listener(_COMPILE, listener), event.install_listener(_LOAD, listener):
        yield


def require_compiler() -> None:
    """Raise RuntimeError if numba is told not to compile: some kernels have no Python form."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but gfmesh's field arithmetic exists only as compiled "
            "code; unset it, or set it to 0"
        )


class _Listener(event.Listener):  # type: ignore[misc]
    def __init__(self, tell: Callable[[KernelEvent], object]) -> None:
        self._tell, self._process = tell, os.getpid()

    def on_start(self, started: Any) -> None:
        if os.getpid() != self._process:
            return
        function = started.data["dispatcher"].py_func
        name = f"{function.__module__}.{function.__name__}"
        # Numba compiles parts of its own library on behalf of the kernel that calls them.
        if function.__module__ and not name.startswith("numba."):
            self._tell(KernelEvent(name, cached=started.kind == _LOAD))

    def on_end(self, ended: object) -> None:
        pass


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable: compile in memory.
        return cast(Function, numba.njit(**options)(function))
    if hasattr(getattr(compiled, "_cache", None), "_load_overload"):
        compiled._cache.load_overload = partial(_load, compiled)
    return cast(Function, compiled)


def _load(compiled: Any, signature: Any, context: Any) -> Any:
    """Load a cached kernel without first setting up the compiler, as numba would.

    That set-up imports all of numba's library and SciPy's linear algebra, which is a quarter of a
    short command's time. A kernel that is not in the cache still gets it when it is compiled.
    """
    rtsys.initialize(context)
    if (found := compiled._cache._load_overload(signature, context)) is None:
        context.refresh()
    else:
        event.start_event(_LOAD, {"dispatcher": compiled})
    return found
