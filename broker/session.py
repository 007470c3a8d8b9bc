"""One MQTT session, from connecting to losing the socket.

Every use of aiomqtt's and paho's private parts lives here, and is why their versions are pinned.
The libraries connect, log in, subscribe and ping. The session itself frames and parses PUBLISH
packets of QoS 0 (MQTT 3.1.1, sections 2.2 and 3.3), many in one system call. paho makes four calls
to read a message and one to write it, and aiomqtt adds a task for each, which together cost several
times what a relay does with the packet.

Messages are handed over as they are read, so that a slow reader holds the broker back through TCP.
They are written from a bounded backlog.
"""

import asyncio
import io
import math
import secrets
import socket
import ssl
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar, cast

import aiomqtt
from paho.mqtt.enums import MQTTErrorCode

from broker.endpoint import MAX_PAYLOAD, Credentials
from broker.errors import AccessError

#: Bytes that may wait for the socket: more rides out a longer stall of the broker.
MAX_BACKLOG = 4 * MAX_PAYLOAD
#: What a waiting message costs in memory beside its payload.
_MESSAGE_OVERHEAD = 128
#: Bytes read or written at once: more saves system calls, and fewer is fairer to other tasks.
_BATCH_BYTES = 32 << 10
#: Seconds of silence before a ping, and again before the broker counts as gone.
_KEEPALIVE = 30
#: Nobody publishes here. Subscribing to it is a round trip that every broker answers in order.
_FLUSH_TOPIC = "gfmesh/flush"
#: The first byte of a broker's answer to a login, in every version of MQTT.
_CONNACK = b"\x20"
#: The first byte of a PUBLISH of QoS 0, without and with the retain flag.
_PUBLISH, _RETAINED = 0x30, 0x31

Result = TypeVar("Result")


class VersionRefusedError(aiomqtt.MqttError):
    """The broker answered, but not in MQTT 3.1.1."""


class Session(aiomqtt.Client):
    """A client that is used once. `deliver` must not raise."""

    def __init__(
        self,
        address: tuple[str, int],
        tls: ssl.SSLContext | None,
        name: str,
        credentials: Credentials | None,
        deliver: Callable[[str, bytes], None],
    ) -> None:
        # Every broker accepts up to 23 letters and digits as an id.
        label = "".join(c for c in name if c.isascii() and c.isalnum())[:9]
        super().__init__(
            *address,
            username=credentials.username if credentials else None,
            password=credentials.password if credentials else None,
            identifier=label + secrets.token_hex(7),
            tls_context=tls,
            keepalive=_KEEPALIVE,
            timeout=math.inf,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self.pending_calls_threshold = 1 << 16
        self._client.disable_logger()
        #: Done once the session has ended, for whatever reason.
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self._deliver = deliver
        #: What has been read of a packet that is not complete yet.
        self._unread = bytearray()
        # A future among the messages marks the place that a flush waits for.
        self._backlog: deque[bytes | asyncio.Future[None]] = deque()
        self._backlog_bytes = 0
        self._write_due = False
        self._awaiting_room = False
        self._version_refused = False
        self._ping: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        """Connect and log in, or raise MqttError."""
        await self._unless_ended(self.__aenter__())
        if (stream := self._client.socket()) is None:
            raise aiomqtt.MqttError("the connection was closed")
        self._loop.add_reader(stream.fileno(), self._read)

    async def listen(self, filters: Sequence[str]) -> None:
        """Subscribe, or raise MqttError or AccessError."""
        if filters:
            answers = await self._unless_ended(self.subscribe([(each, 0) for each in filters]))
            for topic, answer in zip(filters, answers, strict=False):
                if getattr(answer, "is_failure", False):
                    raise AccessError(f"the broker denies reading {topic}; check its ACL")

    def send(self, topic: str, payload: bytes) -> bool:
        """Queue a message, unless the session has ended or the backlog is full."""
        packet = _publish_packet(topic, payload)
        size = self._backlog_bytes + len(packet) + _MESSAGE_OVERHEAD
        if size > MAX_BACKLOG or self.ended.done():
            return False
        self._backlog_bytes = size
        self._enqueue(packet)
        return True

    async def flush(self) -> None:
        """Wait until the broker has read all that was sent so far, or the session ends."""
        written = self._loop.create_future()
        self._enqueue(written)
        with suppress(aiomqtt.MqttError):
            await self._unless_ended(written)
            await self._unless_ended(self.subscribe(_FLUSH_TOPIC))

    def close(self) -> None:
        """Say goodbye if the socket has room for it, and end the session."""
        if not self.ended.done() and self._client.is_connected():
            self._client.disconnect()
            self._client.loop_write()
        self._end()
        # Later, as the connecting thread may have asked the loop to watch this socket.
        self._loop.call_soon(self._client._sock_close)

    async def _unless_ended(self, work: Awaitable[Result]) -> Result:
        task = asyncio.ensure_future(work)
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        try:
            either: list[asyncio.Future[Any]] = [task, self.ended]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                return task.result()
            if self._connected.done() and not self._connected.cancelled():
                # A refusal comes just before the socket closes, and says more.
                self._connected.result()
            failure = VersionRefusedError if self._version_refused else aiomqtt.MqttError
            raise failure("the connection was closed")
        finally:
            task.cancel()

    def _end(self) -> None:
        if not self.ended.done():
            self.ended.set_result(None)
        self._backlog.clear()
        if self._ping:
            self._ping.cancel()

    def _watch(self, stream: socket.socket) -> None:
        if not self.ended.done():
            self._loop.add_reader(stream.fileno(), self._read_answer, stream)
            self._keep_alive()

    def _keep_alive(self) -> None:
        self._ping = self._loop.call_later(_KEEPALIVE / 3, self._keep_alive)
        self._client.loop_misc()

    def _read_answer(self, stream: socket.socket) -> None:
        """Read the answer to the login. paho reports a refused version only as a broken rule."""
        # TLS lets nobody peek, but whoever passed its handshake is the broker.
        from_broker = True
        with suppress(OSError, ValueError):
            from_broker = stream.recv(1, socket.MSG_PEEK) == _CONNACK
        first = not self._connected.done()
        outcome = self._client.loop_read()
        self._version_refused = first and from_broker and outcome == MQTTErrorCode.MQTT_ERR_PROTOCOL

    def _read(self) -> None:
        paho, unread = self._client, self._unread
        while not self.ended.done():
            try:
                data = paho._sock_recv(_BATCH_BYTES)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if not data:
                self._pass_to_paho(b"")
                return
            unread += data
            start = 0
            while (found := _find_packet(unread, start)) and not self.ended.done():
                body, end = found
                if unread[start] in (_PUBLISH, _RETAINED):
                    self._on_publish_packet(bytes(unread[body:end]))
                else:
                    self._pass_to_paho(bytes(unread[start:end]))
                start = end
            del unread[:start]
            # Bytes that TLS has already decrypted would never wake the loop again.
            if not (isinstance(stream := paho.socket(), ssl.SSLSocket) and stream.pending()):
                return

    def _on_publish_packet(self, body: bytes) -> None:
        end = 2 + int.from_bytes(body[:2])
        try:
            topic = body[2:end].decode()
        except UnicodeDecodeError:
            # MQTT forbids a topic that is not UTF-8, so it is none of ours.
            return
        self._deliver(topic, body[end:])

    def _pass_to_paho(self, packet: bytes) -> None:
        """Have paho read one packet. It takes an empty or broken one for the connection's end."""
        vars(self._client)["_sock_recv"] = io.BytesIO(packet).read
        try:
            self._client.loop_read()
        finally:
            del self._client._sock_recv

    def _enqueue(self, item: bytes | asyncio.Future[None]) -> None:
        self._backlog.append(item)
        if not self._write_due:
            self._write_due = True
            self._loop.call_soon(self._write)

    def _write(self) -> None:
        """Feed paho one batch at a time, until none is left or the socket is full."""
        paho, backlog = self._client, self._backlog
        self._write_due = True
        while not self.ended.done() and (stream := paho.socket()) is not None:
            if paho.want_write():
                paho.loop_write()
                if paho.want_write() and paho.socket() is not None:
                    self._awaiting_room = True
                    self._loop.add_writer(stream.fileno(), self._write)
                    return
            elif not backlog:
                break
            elif isinstance(item := backlog.popleft(), bytes):
                batch = bytearray(item)
                self._backlog_bytes -= _MESSAGE_OVERHEAD
                while backlog and len(batch) < _BATCH_BYTES and isinstance(backlog[0], bytes):
                    batch += cast(bytes, backlog.popleft())
                    self._backlog_bytes -= _MESSAGE_OVERHEAD
                self._backlog_bytes -= len(batch)
                # With no command, paho only writes it, in turn with its own packets.
                paho._packet_queue(0, batch, 0, 0)
            elif not item.done():
                item.set_result(None)
        self._write_due = False

    # What follows replaces the callbacks that aiomqtt gives to paho.

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        """Only a broker that ignores the QoS of our subscriptions comes this way."""
        with suppress(UnicodeDecodeError):
            self._deliver(message.topic, bytes(message.payload))

    def _on_disconnect(self, *details: Any, **named: Any) -> None:
        self._end()

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        # The connecting thread cannot be cancelled, so it may succeed after `close`.
        if self.ended.done():
            sock.close()
            raise ConnectionAbortedError
        self._loop.call_soon_threadsafe(self._watch, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if not self._write_due:
            self._loop.call_soon_threadsafe(self._write)

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._awaiting_room:
            self._awaiting_room = False
            self._loop.remove_writer(sock.fileno())


def _publish_packet(topic: str, payload: bytes) -> bytes:
    """
    >>> _publish_packet("a", bytes(200))[:6].hex(" ")
    '30 cb 01 00 01 61'
    """
    name, head = topic.encode(), bytearray([_PUBLISH])
    length = 2 + len(name) + len(payload)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    head.append(length)
    return b"".join((head, len(name).to_bytes(2), name, payload))


def _find_packet(stream: bytearray, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends, or None if some is yet to come."""
    length = 0
    for place, byte in enumerate(stream[start + 1 : start + 5]):
        length |= (byte & 127) << 7 * place
        if byte < 128 or place == 3:
            body = start + 2 + place
            return (body, body + length) if body + length <= len(stream) else None
    return None
