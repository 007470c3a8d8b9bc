"""The asyncio server: it joins each client's session to its socket, and keeps the time limits.

Records are read from the ring when a client's socket can take them, one batch at a time and in turn
with other clients. A client's commands wait once they have used their share of the server's time. A
client is dropped as slow if it takes no bytes or falls too far behind the ring, as idle if it is
silent before a transfer, and as garbled if it sends an overlong line or too many that are not
commands. The constants here and in `protocol` give each limit.
"""

import asyncio
import math
import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, cast

from nodes.seedlink.address import Address
from nodes.seedlink.protocol import Phase, Session
from nodes.seedlink.ring import Ring

MAX_CLIENTS = 100
#: Seconds for which a client may take no bytes, or stay silent without having asked for data.
PATIENCE = 60.0
#: Bytes that wait for a client, here and again in the kernel, before no more are read for it.
SEND_BUFFER = 1 << 16
#: Seconds that clients get to take the last records when the server closes.
FAREWELL = 2.0
#: A client's commands take at most this share of the server's time, over this many seconds.
_COMMAND_SHARE, _COMMAND_SPAN = 0.1, 10.0


@dataclass
class ClientCounts:
    #: Turned away for being one too many.
    refused: int = 0
    #: Dropped, by cause.
    slow: int = 0
    garbled: int = 0
    idle: int = 0


class SeedLinkServer:
    """Serves a ring while it is entered. Call `wake` after adding to the ring."""

    def __init__(self, address: Address, ring: Ring, patience: float = PATIENCE) -> None:
        #: Once entered, with the port that it has.
        self.address = address
        self.ring = ring
        self.patience = patience
        self.counts = ClientCounts()
        self.started_ns = time.time_ns()
        self.clients: set[_Client] = set()

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        host, port = self.address.host, self.address.port
        try:
            self._listener = await self._loop.create_server(lambda: _Client(self), host, port)
        except OSError as error:
            # Negative numbers are the resolver's.
            number = error.errno or 0
            cause = os.strerror(number) if number > 0 else error.strerror or error
            raise OSError(
                f"cannot serve SeedLink on {self.address}: {cause}; "
                "give a free port, on an address of this host"
            ) from None
        self.address = Address(host, self._listener.sockets[0].getsockname()[1])
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.close()
        self.ring.settle_all()
        try:
            for client in self.clients:
                client.finish()
            with suppress(TimeoutError):
                async with asyncio.timeout(FAREWELL):
                    while self.clients:
                        await asyncio.sleep(0.01)
        finally:
            for client in list(self.clients):
                client.abort()

    def wake(self) -> None:
        """Send clients what is new. Any thread may call this."""
        if self.clients:
            self._loop.call_soon_threadsafe(self._wake_clients)

    def _wake_clients(self) -> None:
        for client in self.clients:
            client.schedule()


class _Client(asyncio.Protocol):
    """Takes one step of its session in each turn of the loop, so that none delays another."""

    def __init__(self, server: SeedLinkServer) -> None:
        self._server = server
        self._loop = asyncio.get_running_loop()
        self._step_due: asyncio.Handle | None = None
        self._limit: asyncio.TimerHandle | None = None
        self._blocked = False
        self._finishing = False
        #: When the time that its commands have taken is made up for.
        self._paid_at = -math.inf

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        server, self._transport = self._server, cast(asyncio.Transport, transport)
        if len(server.clients) >= MAX_CLIENTS:
            server.counts.refused += 1
            self.abort()
            return
        self._session = Session(server.ring, server.started_ns)
        server.clients.add(self)
        self._transport.set_write_buffer_limits(SEND_BUFFER)
        connection = transport.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._restart_limit()

    def connection_lost(self, error: Exception | None) -> None:
        self._server.clients.discard(self)
        for handle in (self._step_due, self._limit):
            if handle:
                handle.cancel()

    def data_received(self, data: bytes) -> None:
        self._session.receive(data)
        if self._session.open and self._session.asked:
            self._transport.pause_reading()
            self.schedule()

    def eof_received(self) -> bool:
        self.finish()
        return True

    def pause_writing(self) -> None:
        self._blocked = True
        self._restart_limit()

    def resume_writing(self) -> None:
        self._blocked = False
        self._restart_limit()
        self.schedule()

    def schedule(self) -> None:
        if self._step_due is None:
            self._step_due = self._loop.call_soon(self._step)

    def finish(self) -> None:
        """Close once all that there is has been sent."""
        self._finishing = True
        self.schedule()

    def abort(self) -> None:
        self._transport.abort()

    def _step(self) -> None:
        self._step_due = None
        session, transport, counts = self._session, self._transport, self._server.counts
        if self._blocked or transport.is_closing():
            return
        asked, began = session.open and session.asked, time.thread_time()
        output = session.output()
        if output is None:
            transport.resume_reading()
            if self._finishing:
                transport.close()
            return
        transport.write(output)
        if session.phase in (Phase.GARBLED, Phase.SLOW):
            counts.garbled += session.phase is Phase.GARBLED
            counts.slow += session.phase is Phase.SLOW
            self.abort()
            return
        if session.phase is Phase.DONE:
            # Closing with a keep-alive unread would reset the connection, and lose the last frames.
            with suppress(OSError):
                transport.write_eof()
        if not self._blocked and (asked or not session.open):
            self._restart_limit()
        if not session.asked:
            transport.resume_reading()
        now, cost = self._loop.time(), (time.thread_time() - began) * asked
        self._paid_at = max(self._paid_at, now - _COMMAND_SPAN) + cost / _COMMAND_SHARE
        if self._paid_at > now:
            self._step_due = self._loop.call_at(self._paid_at, self._step)
        else:
            self.schedule()

    def _restart_limit(self) -> None:
        if self._limit:
            self._limit.cancel()
        self._limit = self._loop.call_later(self._server.patience, self._lose_patience)

    def _lose_patience(self) -> None:
        if self._blocked:
            self._server.counts.slow += 1
            self.abort()
        elif self._session.phase is not Phase.STREAMING:
            self._server.counts.idle += self._session.open
            self.abort()
