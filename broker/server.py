"""A broker of our own, on loopback, that lasts no longer than its owner."""

import os
import selectors
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

from broker.embedded import History, embedded_config
from broker.endpoint import Endpoint
from broker.errors import BrokerError, SettingsError
from broker.keeper import KILLED
from broker.mosquitto import explain_failure, find_mosquitto, private_config

_LOOPBACK = "127.0.0.1"
_KEEPER = Path(__file__).with_name("keeper.py")
#: Seconds to wait for a start and for a stop, enough for a badly overloaded machine.
_START_TIMEOUT, _STOP_TIMEOUT = 30.0, 5.0


class PrivateBroker:
    """The embedded broker or a Mosquitto on a free port, for the length of a `with`.

    `nodes` is about how many nodes will publish; the embedded broker shares its memory among them,
    as far as `history` asks for it.
    `stop` and `start` may be called from any thread, and the port stays the same.
    """

    endpoint: Endpoint

    def __init__(
        self,
        kind: Literal["embedded", "mosquitto"],
        nodes: int = 32,
        history: History | None = None,
    ) -> None:
        if kind not in ("embedded", "mosquitto"):
            raise SettingsError(f'a private broker is "embedded" or "mosquitto", not "{kind}"')
        self.kind = kind
        #: The processes that make up the running broker.
        self.pids: tuple[int, ...] = ()
        self._nodes, self._history = nodes, history or History()
        self._mosquitto = find_mosquitto() if kind == "mosquitto" else None
        self._keeper: subprocess.Popen[bytes] | None = None
        self._entered = False
        self._lock = threading.RLock()

    def __enter__(self) -> Self:
        # A bound socket that does not listen keeps the port ours, even while the broker is down.
        self._reservation = socket.socket()
        self._reservation.bind((_LOOPBACK, 0))
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.endpoint = Endpoint(_LOOPBACK, self._reservation.getsockname()[1])
        if sys.platform != "linux":
            # Only Linux lets the broker bind beside it.
            self._reservation.close()
        self._entered = True
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._entered = False
            self.stop()
            self._reservation.close()

    def check(self) -> None:
        """Raise BrokerError if the broker has ended without being stopped."""
        # Whoever holds the lock is starting or stopping it.
        if not self._lock.acquire(blocking=False):
            return
        try:
            if self._keeper is None or (code := self._keeper.poll()) is None:
                return
        finally:
            self._lock.release()
        if code < 0 or code > KILLED:
            how = f"it was ended by {signal.Signals(-code if code < 0 else code - KILLED).name}"
        else:
            how = f"it ended with status {code}" if code else "it was told to stop"
        raise BrokerError(f"the {self.kind} broker failed: {how}")

    def start(self) -> None:
        """Start the broker if it is not running, and return once it listens."""
        with self._lock:
            if not self._entered:
                raise BrokerError("a private broker starts only inside its `with` block")
            if self._keeper is not None and self._keeper.poll() is None:
                return
            self.stop()
            port = self.endpoint.port
            command = [sys.executable, "-P", str(_KEEPER), str(os.getpid()), str(port)]
            if self._mosquitto is None:
                config = embedded_config(_LOOPBACK, port, self._nodes, self._history)
            else:
                config = private_config(_LOOPBACK, port)
                command.append(str(self._mosquitto))
            # A session of its own keeps the terminal's Ctrl-C away.
            self._keeper = keeper = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            try:
                self.pids = (keeper.pid, *self._await_ready(keeper, config))
            except BaseException:
                self.stop()
                raise

    def stop(self) -> None:
        """End the broker as a crash would, and return once it is gone."""
        with self._lock:
            if (keeper := self._keeper) is None:
                return
            keeper.terminate()
            with suppress(subprocess.TimeoutExpired):
                keeper.wait(_STOP_TIMEOUT)
            if keeper.returncode != 0:
                # The keeper hangs or was killed, and may have left Mosquitto behind.
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(keeper.pid, signal.SIGKILL)
                keeper.wait()
            self._keeper, self.pids = None, ()

    def _await_ready(self, keeper: subprocess.Popen[bytes], config: str) -> list[int]:
        """Hand the keeper its configuration, and return the ids of the processes it started."""
        assert keeper.stdin is not None and keeper.stdout is not None
        with suppress(BrokenPipeError), keeper.stdin:
            keeper.stdin.write(config.encode())
        deadline = time.monotonic() + _START_TIMEOUT
        reason = "it gave no reason"
        with keeper.stdout as output, selectors.PollSelector() as selector:
            selector.register(output, selectors.EVENT_READ)
            while selector.select(max(deadline - time.monotonic(), 0)):
                if not (line := output.readline().decode(errors="replace")):
                    break
                if line.startswith("ready"):
                    return [int(pid) for pid in line.split()[1:]]
                reason = line.strip() or reason
            else:
                reason = f"no answer in {_START_TIMEOUT:g} s"
        raise BrokerError(
            f"the {self.kind} broker did not start at {self.endpoint}: {explain_failure(reason)}"
        )
