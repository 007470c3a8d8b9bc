"""A node's connection to the broker, which mends itself."""

import asyncio
import errno
import math
import random
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from broker.endpoint import MAX_PAYLOAD, Credentials, Endpoint
from broker.errors import AccessError, BrokerError, too_many_files
from broker.session import Session, VersionRefusedError

__all__ = ["MAX_PAYLOAD", "Connection"]

#: Seconds between attempts, doubling: shorter finds a restarted broker sooner, at more load on it.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
#: Seconds that one attempt gets, however little or much patience is left.
_SHORTEST_ATTEMPT, _LONGEST_ATTEMPT = 1.0, 10.0
#: Seconds that leaving waits for a stalled broker, after a normal end and after an exception.
_LEAVING, _LEAVING_IN_HASTE = 10.0, 1.0


class Connection:
    """Publishes and receives at most once (QoS 0), and reconnects until it is left.

    Entering returns once subscribed, or raises BrokerError after `patience` seconds.
    `on_message(topic, payload)` runs on the event loop, in order within a topic, possibly before
    entering returns. An exception in it, or a refusal on reconnecting, interrupts the body of the
    `async with` and is raised from there. Overlapping `subscriptions` may deliver twice.
    `on_change(connected)` is told when the broker is lost, and when it is back.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        name: str,
        subscriptions: Sequence[str],
        on_message: Callable[[str, bytes], None],
        credentials: Credentials | None = None,
        patience: float = 10.0,
        on_change: Callable[[bool], None] = lambda connected: None,
    ) -> None:
        #: How often the connection was lost and made again.
        self.reconnects = 0
        self._on_change = on_change
        self._endpoint = endpoint
        self._tls = endpoint.tls_context()
        self._name = name
        self._subscriptions = list(dict.fromkeys(subscriptions))
        self._on_message = on_message
        self._credentials = credentials
        self._patience = patience
        self._session: Session | None = None
        self._subscribed = False
        self._entered = asyncio.Event()
        self._leaving = False
        self._failure: Exception | None = None
        self._body: asyncio.Task[object] | None = None

    @property
    def connected(self) -> bool:
        """Whether the broker is there and has every subscription."""
        return self._subscribed and self._session is not None and not self._session.ended.done()

    async def subscribed(self) -> None:
        """Wait until it has been entered."""
        await self._entered.wait()

    def publish(self, topic: str, payload: bytes) -> bool:
        """Send without blocking; False means dropped, as the broker is away or far behind."""
        if len(payload) > MAX_PAYLOAD:
            raise ValueError(f"a payload has at most {MAX_PAYLOAD} bytes, not {len(payload)}")
        if not topic or "+" in topic or "#" in topic or len(topic.encode()) >> 16:
            raise ValueError(f"cannot publish on {topic[:80]!r}: empty, too long or a filter")
        return self._session is not None and self._session.send(topic, payload)

    async def flush(self) -> None:
        """Wait until the broker has all that was published so far, or the connection is lost."""
        if self._session is not None:
            await self._session.flush()

    async def __aenter__(self) -> Self:
        session = await self._connect(self._patience)
        if self._failure is not None:
            session.close()
            raise self._failure
        self._body = asyncio.current_task()
        self._mender = asyncio.create_task(self._mend(session), name=f"reconnect {self._name}")
        self._entered.set()
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._leaving = True
        self._mender.cancel()
        try:
            if self._failure is not None and self._body is not None:
                # Take back the cancellation that `_fail` asked for, delivered or not.
                with suppress(asyncio.CancelledError):
                    await asyncio.sleep(0)
                self._body.uncancel()
            with suppress(TimeoutError):
                async with asyncio.timeout(_LEAVING if error is None else _LEAVING_IN_HASTE):
                    await self.flush()
        finally:
            if self._session is not None:
                self._session.close()
        await asyncio.wait([self._mender])
        if self._failure is not None:
            raise self._failure from self._failure.__cause__

    def _deliver(self, topic: str, payload: bytes) -> None:
        if self._failure is None and not self._leaving:
            try:
                self._on_message(topic, payload)
            except Exception as error:
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        if self._failure is None:
            self._failure = error
            if self._body is not None:
                self._body.cancel()

    async def _mend(self, session: Session) -> None:
        try:
            while True:
                await asyncio.shield(session.ended)
                session.close()
                self._on_change(False)
                await asyncio.sleep(_FIRST_PAUSE)
                session = await self._connect(math.inf)
                self.reconnects += 1
                self._on_change(True)
        except Exception as error:
            self._fail(error)

    async def _connect(self, patience: float) -> Session:
        clock = asyncio.get_running_loop().time
        deadline, pause = clock() + patience, _FIRST_PAUSE
        while True:
            try:
                allowed = min(max(deadline - clock(), _SHORTEST_ATTEMPT), _LONGEST_ATTEMPT)
                async with asyncio.timeout(allowed):
                    return await self._attempt()
            except (aiomqtt.MqttError, OSError) as error:
                if refusal := self._refusal(error):
                    raise refusal from None
                if clock() >= deadline:
                    raise BrokerError(
                        f"cannot reach the broker at {self._endpoint} after {patience:g} s "
                        f"({str(error) or 'no answer'}); check that it runs, its port, "
                        "and whether it wants mqtt:// or mqtts://"
                    ) from None
            # Scattered, so that the nodes do not all return at the same instant.
            await asyncio.sleep(min(pause * random.uniform(0.75, 1.0), deadline - clock()))
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _attempt(self) -> Session:
        *first, last = self._endpoint.routes
        for host in first:
            try:
                return await self._dial(host)
            except aiomqtt.MqttError as error:
                if self._refusal(error):
                    raise
        return await self._dial(last)

    async def _dial(self, host: str) -> Session:
        self._subscribed = False
        address = host, self._endpoint.port
        session = Session(address, self._tls, self._name, self._credentials, self._deliver)
        try:
            await session.open()
            # Set before subscribing, so that the very first message can be answered.
            self._session = session
            await session.listen(self._subscriptions)
        except BaseException:
            session.close()
            raise
        self._subscribed = True
        return session

    def _refusal(self, error: Exception) -> BrokerError | None:
        """Return the error to report, if trying again cannot help."""
        if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
            return self._endpoint.distrust(cause)
        if isinstance(cause, OSError) and cause.errno in (errno.EMFILE, errno.ENFILE):
            return BrokerError(too_many_files(cause))
        if isinstance(error, VersionRefusedError):
            return BrokerError(
                f"the broker at {self._endpoint} refuses MQTT 3.1.1, which is the version that "
                "gfmesh speaks; allow it in the broker's configuration"
            )
        if not isinstance(error, MqttConnectError) or error.rc == "Server unavailable":
            return None
        if error.rc not in ("Not authorized", "Bad user name or password"):
            return BrokerError(f"the broker at {self._endpoint} refused the connection: {error}")
        if self._credentials is None:
            return AccessError(
                f'the broker at {self._endpoint} wants a password for "{self._name}"; '
                "give a credentials file, or set GFMESH_PASSWORD"
            )
        return AccessError(
            f"the broker at {self._endpoint} refused the password of user "
            f'"{self._credentials.username}"; check the credentials file or GFMESH_PASSWORD'
        )
