"""Child processes: the one way in which gfmesh starts, watches and ends them.

Theory of operation
-------------------
A child runs one function, `main(parent, *arguments)`. Parent and child are joined by one duplex
pipe of pickled messages, of which the parent holds a `Child` and the child a `Parent`.

Starting. `fork` copies this process, which takes milliseconds and shares its memory, but is safe
only while it has no other threads. `spawn` starts a fresh interpreter, and is safe anywhere: it
touches no thread, event loop or signal handler of its caller. A `Zygote` is a child that forks on
request, as Android's does, so its children hold what it loaded and nothing that its parent read
later. A `Pool` is an executor on forked children.

Watching. `receive` returns the next message. If the child's `main` raised an exception, `receive`
raises that exception, with the child's traceback as its cause. Once the other process is gone and
all its messages are read, `receive` raises `Ended`. `send` never fails for that reason, so there is
one place to handle it.

Ending. A terminal sends Ctrl-C to a whole process group, and systemd sends SIGTERM to every process
of a service, but the parent must wind up first. So children ignore both, and the parent ends them
with `close`. A parent that is killed closes nothing, so each child also watches its parent's
process id. The end of the pipe would not do: a busy child does not read it, and a process that the
user's code forked may hold it open.

- A forked child looks on a timer signal, since a thread would make its own forks unsafe. It exits
  at once, after it has killed the children that it forked itself.
- A spawned child has something to save or to clean up. Its `main` must poll `parent.alive`.

This module is in `broker` because private brokers need it, and that package imports no other.
"""

import gc
import importlib
import math
import os
import pickle
import resource
import select
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from functools import partial
from multiprocessing import Pipe, reduction
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple, NoReturn, Self, TypeVar
from weakref import WeakSet

Result = TypeVar("Result")

#: Seconds between a forked child's looks at its parent: how long an orphan lives, against wake-ups.
_WATCH_INTERVAL = 0.2
#: Seconds between looks at a child whose exit is awaited.
_EXIT_INTERVAL = 0.001
#: Seconds that a child gets to clean up after `QUIT`, enough for a badly overloaded machine.
GRACE = 5.0
#: The signal by which a parent asks its child to end, and those that only the parent heeds.
QUIT = signal.SIGUSR1
_IGNORED = signal.SIGINT, signal.SIGTERM
_ENDING = *_IGNORED, QUIT
_BOOT = (
    "import importlib, sys; sys.path.insert(0, sys.argv[1]); "
    "importlib.import_module(sys.argv[2])._boot(*sys.argv[3:])"
)

#: This process's pipes. A forked child closes its copies, which would keep the pipes open.
_pipes: WeakSet[Connection] = WeakSet()
#: The children that this process has forked and not yet reaped.
_forked: set[int] = set()


class Ended(ChildProcessError):
    """The process at the other end of a pipe is gone."""


class ChildTraceback(Exception):
    """Stands for an exception in another process, so that Python prints that traceback too."""


class _Failure(NamedTuple):
    error: Exception
    traceback: str


class _Peer:
    """The process at the other end of a pipe. `name` is what messages call it."""

    def __init__(self, name: str, pid: int, pipe: Connection) -> None:
        self.name, self.pid, self.pipe = name, pid, pipe
        _pipes.add(pipe)

    def send(self, message: object) -> None:
        with suppress(OSError):
            self.pipe.send(message)

    def has_room(self) -> bool:
        """Whether a short message could be sent without waiting for the other process to read."""
        room = select.poll()
        room.register(self.pipe, select.POLLOUT)
        return bool(room.poll(0))

    def poll(self, timeout: float = 0.0) -> bool:
        """Whether `receive` would return or raise without waiting."""
        return self.pipe.closed or self.pipe.poll(timeout)

    def receive(self) -> Any:
        try:
            data = self.pipe.recv_bytes()
        except (EOFError, OSError):
            raise Ended(f"{self.name} has ended") from None
        if isinstance(message := pickle.loads(data), _Failure):
            raise message.error from ChildTraceback(f"\n{message.traceback.rstrip()}")
        return message


class Parent(_Peer):
    """The child's end."""

    def __init__(self, pid: int, pipe: Connection) -> None:
        super().__init__("the parent process", pid, pipe)

    @property
    def alive(self) -> bool:
        return os.getppid() == self.pid

    def send_error(self, error: Exception) -> None:
        """Make the parent's `receive` raise this error."""
        text = "".join(traceback.format_exception(error))
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            error = RuntimeError(f"{type(error).__name__}: {error}")
        self.send(_Failure(error, text))


class Child(_Peer):
    """The parent's end. Leaving its `with` block closes it."""

    def __init__(
        self, name: str, pid: int, pipe: Connection, reap: Callable[[], int | None]
    ) -> None:
        super().__init__(name, pid, pipe)
        self._reap = reap
        self._exit_code: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    @property
    def exit_code(self) -> int | None:
        """None while it runs, and minus the signal's number if a signal ended it."""
        if self._exit_code is None:
            self._exit_code = self._reap()
        return self._exit_code

    def wait(self, timeout: float = math.inf) -> int | None:
        deadline = time.monotonic() + timeout
        while self.exit_code is None and time.monotonic() < deadline:
            time.sleep(_EXIT_INTERVAL)
        return self._exit_code

    def cause_of_death(self) -> str:
        """Say how it ended. Call this once `receive` has raised `Ended`."""
        return describe_exit(self.wait() or 0)

    def kill(self, number: int = signal.SIGKILL) -> None:
        if self.exit_code is None:
            os.kill(self.pid, number)

    def close(self, grace: float = 0.0) -> None:
        """End it, and return once it is gone. With `grace`, `QUIT` comes so many seconds first."""
        if self.pipe.closed:
            return
        try:
            if grace:
                self.kill(QUIT)
                self.wait(grace)
        finally:
            self.kill()
            if self.wait():
                # If it led a process group, it may have left programs behind in it.
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self.pid, signal.SIGKILL)
            self.pipe.close()


def describe_exit(code: int) -> str:
    """
    >>> describe_exit(-9), describe_exit(3)
    ('it was ended by SIGKILL', 'it ended with status 3')
    """
    if code >= 0:
        return f"it ended with status {code}"
    names = {number.value: number.name for number in signal.Signals}
    return f"it was ended by {names.get(-code, f'signal {-code}')}"


def allow_many_files() -> None:
    """Raise this process's limit of open files, for a pipe or a socket to each of many nodes."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for most in (16384, 10240):  # macOS refuses more than the second.
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(most, hard)), hard))
            return


def fork(name: str, main: Callable[..., None], *arguments: object) -> Child:
    """Run `main(parent, *arguments)` in a copy of this process, which must have one thread."""
    ours, theirs = Pipe()
    _pipes.add(ours)
    with theirs:
        pid = _fork(theirs, main, *arguments)
    return Child(name, pid, ours, partial(_reap, pid))


def spawn(name: str, main: Callable[..., None], *arguments: object, **options: Any) -> Child:
    """Run `main(parent, *arguments)` in a fresh interpreter, in a session of its own.

    `main` is a function at the top of one of our modules, and `options` go to `subprocess.Popen`.
    """
    ours, theirs = Pipe()
    # The arguments go by file, since a pipe would hold the caller up until the child has started.
    with theirs, tempfile.TemporaryFile() as file:
        pickle.dump(sys.path, file)
        pickle.dump(arguments, file)
        file.seek(0)
        words = Path(__file__).parents[1], __name__, main.__module__, main.__name__
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOT, *words, str(os.getpid()), str(theirs.fileno())],
            stdin=file,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
            **options,
        )
    return Child(name, process.pid, ours, process.poll)


def _fork(pipe: Connection, main: Callable[..., None], *arguments: object) -> int:
    parent_pid, code = os.getpid(), 1
    sys.stdout.flush()
    # Until the child has handlers of its own, its copy of ours would swallow these signals.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING)
    try:
        if pid := os.fork():
            _forked.add(pid)
            return pid
    finally:
        if os.getpid() == parent_pid:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        _forked.clear()
        for inherited in list(_pipes):
            inherited.close()
        parent = Parent(parent_pid, pipe)
        signal.signal(signal.SIGALRM, lambda *_: None if parent.alive else _exit(1))
        signal.setitimer(signal.ITIMER_REAL, _WATCH_INTERVAL, _WATCH_INTERVAL)
        code = _run(parent, lambda: main(parent, *arguments))
    except BaseException:
        traceback.print_exc()
    finally:
        _exit(code)


def _boot(module: str, function: str, parent_pid: str, descriptor: str) -> NoReturn:
    """The life of a spawned child."""
    parent = Parent(int(parent_pid), Connection(int(descriptor)))

    def start() -> None:
        # Our packages come first on the path only until they are imported; then it is the caller's.
        sys.path[1:] = pickle.load(sys.stdin.buffer)
        ours = sys.path[0]
        main = getattr(importlib.import_module(module), function)
        sys.path.remove(ours)
        main(parent, *pickle.load(sys.stdin.buffer))

    sys.exit(_run(parent, start))


def _run(parent: Parent, main: Callable[[], None]) -> int:
    """Run a child's `main`, and return its exit code."""
    for number in _IGNORED:
        signal.signal(number, signal.SIG_IGN)
    signal.signal(QUIT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _ENDING)
    try:
        main()
    except Exception as error:
        parent.send_error(error)
        return 1
    return 0


def _reap(pid: int) -> int | None:
    """The exit code of a forked child, or None while it runs."""
    try:
        reaped, status = os.waitpid(pid, os.WNOHANG)
    except ChildProcessError:
        # Where SIGCHLD is ignored, the system reaps children and their exit codes are lost.
        reaped, status = pid, 0
    if not reaped:
        return None
    _forked.discard(pid)
    return os.waitstatus_to_exitcode(status)


def _exit(code: int) -> NoReturn:
    """End a forked child and its own children, without the clean-up that belongs to its parent."""
    for pid in _forked:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    for pid in _forked:
        with suppress(ChildProcessError):
            os.waitpid(pid, 0)
    os._exit(code)


class Zygote:
    """Forks children that run `main(parent, shared)`, with the value that was last shared.

    The pipe of each such child leads straight to this process. They all end when the zygote does.
    """

    def __init__(
        self, name: str, main: Callable[[Parent, Any], None], say: Callable[[str], None]
    ) -> None:
        self._say = say
        self._pending = 0
        self._process = fork(name, _serve_forks, main)

    def close(self) -> None:
        """End it, and return once it and all its children are gone."""
        self._process.close(GRACE)

    def prepare(self, function: Callable[..., None], *arguments: object) -> None:
        """Start `function(say, *arguments)` there, whose effects all later children inherit."""
        self._process.send(("prepare", function, arguments))
        self._pending += 1

    def share(self, value: object) -> None:
        """Hand all later children one copy of a value."""
        self._process.send(("share", value))
        self._pending += 1

    def ready(self) -> bool:
        """Pass on what it has said, and say whether `prepare` and `share` are done."""
        while self._pending and self._process.poll():
            if (text := self._process.receive()) is None:
                self._pending -= 1
            else:
                self._say(text)
        return not self._pending

    def fork(self, name: str) -> Child:
        """Start a child. The zygote must be `ready`."""
        ours, theirs = Pipe()
        with theirs:
            self._process.send(("fork",))
            with suppress(ConnectionError):
                reduction.send_handle(self._process.pipe, theirs.fileno(), self._process.pid)
            pid = self._process.receive()
        return Child(name, pid, ours, partial(self._reap, pid))

    def _reap(self, pid: int) -> int | None:
        self._process.send(("reap", pid))
        code: int | None = self._process.receive()
        return code


def _serve_forks(parent: Parent, main: Callable[[Parent, Any], None]) -> None:
    """The life of a zygote: one answer to each request."""
    # A session of its own keeps all of the terminal's signals from it and from its children.
    os.setsid()
    signal.signal(QUIT, lambda *_: _exit(0))
    shared = None
    while True:
        request, answer = parent.receive(), None
        try:
            match request:
                case "prepare", function, arguments:
                    function(parent.send, *arguments)
                case "share", value:
                    shared = value
                case ("fork",):
                    # The collector would write to every object, and so copy every page.
                    gc.freeze()
                    with Connection(reduction.recv_handle(parent.pipe)) as pipe:
                        answer = _fork(pipe, main, shared)
                case "reap", pid:
                    answer = _reap(pid)
        except Exception as error:
            parent.send_error(error)
        else:
            parent.send(answer)


class Pool(Executor):
    """An executor on `size` forked children. A call whose child dies raises `BrokenExecutor`."""

    def __init__(self, size: int) -> None:
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._children = [fork("a process of the pool", _serve_calls) for _ in range(size)]
        # The threads start only once all children are forked.
        self._feeders = [
            threading.Thread(target=self._feed, args=[child], daemon=True)
            for child in self._children
        ]
        for feeder in self._feeders:
            feeder.start()

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        self._calls.put((future, partial(fn, *args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the children at once, whatever they are doing."""
        for child in self._children:
            child.kill()
            self._calls.put(None)
        for feeder in self._feeders:
            feeder.join()
        for child in self._children:
            child.close()

    def _feed(self, child: Child) -> None:
        for future, call in iter(self._calls.get, None):
            if not future.set_running_or_notify_cancel():
                continue
            try:
                # An idle child's pipe is readable only if it has ended; then nothing is pickled.
                if not child.poll():
                    child.send(call)
                future.set_result(child.receive())
            except Ended as ended:
                future.set_exception(BrokenExecutor(ended))
            except Exception as error:
                future.set_exception(error)


def _serve_calls(parent: Parent) -> None:
    while True:
        call = parent.receive()
        try:
            parent.send(call())
        except Exception as error:
            parent.send_error(error)
