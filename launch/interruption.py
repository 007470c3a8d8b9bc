"""Ctrl-C and SIGTERM: the first asks a run to wind up and keep its results, the second insists."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
#: Seconds within which a SIGTERM repeats the first signal, as when sent to a process and its group.
_ECHO = 1.0


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether a signal has come."""
    interrupted: float | None = None

    def note(number: int, frame: object) -> None:
        nonlocal interrupted
        if interrupted is None:
            interrupted = time.monotonic()
        elif number == signal.SIGINT or time.monotonic() > interrupted + _ECHO:
            raise KeyboardInterrupt

    # Handlers belong to the main thread, and a Dask worker runs simulations in others.
    in_main = threading.current_thread() is threading.main_thread()
    # Under nohup a hang-up is ignored, and stays so.
    ours = [n for n in _SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, note) for number in ours if in_main}
    try:
        yield lambda: interrupted is not None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
