"""A broker of our own, on loopback, that lasts no longer than its owner."""

import socket
import sys
import tempfile
import threading
from typing import IO, Literal, Self

from broker.embedded import History, embedded_config
from broker.endpoint import Endpoint
from broker.errors import BrokerError, SettingsError
from broker.keeper import KILLED, keep
from broker.mosquitto import explain_failure, find_mosquitto, private_config
from broker.processes import GRACE, Child, Ended, describe_exit, spawn

_LOOPBACK = "127.0.0.1"
#: Seconds to wait for a start, enough for a badly overloaded machine.
_START_TIMEOUT = 30.0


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
        self._keeper: Child | None = None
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
            if self._keeper is None or (code := self._keeper.exit_code) is None:
                return
        finally:
            self._lock.release()
        code = KILLED - code if code > KILLED else code
        how = describe_exit(code) if code else "it was told to stop"
        raise BrokerError(f"the {self.kind} broker failed: {how}")

    def start(self) -> None:
        """Start the broker if it is not running, and return once it listens."""
        with self._lock:
            if not self._entered:
                raise BrokerError("a private broker starts only inside its `with` block")
            if self._keeper is not None and self._keeper.exit_code is None:
                return
            self.stop()
            port = self.endpoint.port
            if self._mosquitto is None:
                config = embedded_config(_LOOPBACK, port, self._nodes, self._history)
            else:
                config = private_config(_LOOPBACK, port)
            with tempfile.TemporaryFile() as log:
                self._keeper = keeper = spawn(
                    "the broker", keep, port, config, self._mosquitto, stdout=log, stderr=log
                )
                try:
                    self.pids = (keeper.pid, *self._await_ready(keeper, log))
                except BaseException:
                    self.stop()
                    raise

    def stop(self) -> None:
        """End the broker as a crash would, and return once it is gone."""
        with self._lock:
            if self._keeper is not None:
                self._keeper.close(GRACE)
            self._keeper, self.pids = None, ()

    def _await_ready(self, keeper: Child, log: IO[bytes]) -> list[int]:
        """Return the ids of the processes that the keeper started."""
        try:
            if keeper.poll(_START_TIMEOUT):
                return list(keeper.receive())
            reason = f"no answer in {_START_TIMEOUT:g} s"
        except Ended:
            log.seek(0)
            lines = log.read().decode(errors="replace").strip().splitlines()
            reason = lines[-1].strip() if lines else "it gave no reason"
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
        raise BrokerError(
            f"the {self.kind} broker did not start at {self.endpoint}: {explain_failure(reason)}"
        )
