"""A receiver with all that it writes to: its capture and journal, its server and its archive."""

import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import cast

from launch.errors import ScenarioError
from launch.results.folder import RunFolder
from nodes.codec import PacketCodec
from nodes.node import Node
from nodes.seedlink.address import Address
from nodes.specs import Life, NodeSpec
from nodes.storage.recorder import Recorder, first_generation
from nodes.wire.manifest import ArrayManifest


def outlet_addresses(specs: Iterable[NodeSpec]) -> dict[str, Address]:
    """Where receivers serve. Names are looked up before forking, after which macOS cannot."""
    addresses = {}
    for spec in (spec for spec in specs if spec.decode.seedlink is not None):
        given = Address.parse(str(spec.decode.seedlink))
        try:
            found = socket.getaddrinfo(given.host, given.port, type=socket.SOCK_STREAM)
        except socket.gaierror as error:
            raise ScenarioError(
                f'"{spec.name}": receiver.seedlink {given}: its host is not found '
                f"({error.strerror}); give an address of this machine"
            ) from None
        # IPv4 if it has both, as some clients know no other.
        addresses[spec.name] = Address(str(min(found)[4][0]), given.port)
    return addresses


@asynccontextmanager
async def open_receiver(
    spec: NodeSpec, codec: PacketCodec, life: Life, folder: RunFolder, address: Address | None
) -> AsyncIterator[tuple[Node, Recorder, str | None]]:
    """Yield its node, its recorder, and the address at which it serves SeedLink."""
    manifest, decode = codec.manifest, spec.decode
    files = folder.capture(spec.name), folder.journal(spec.name)
    node = Node(
        spec, codec, life=life, first=first_generation(*files, manifest, decode, life.since)
    )
    if address is None and not manifest.live:
        yield node, Recorder(node, *files), None
        return
    # Its libraries are slow to import, and most runs have no use for them.
    from nodes.seedlink.outlet import Outlet

    outlet = Outlet(
        cast(ArrayManifest, manifest),
        decode,
        address,
        archive=folder.archive(spec.name) if manifest.live else None,
        ring=folder.journal(spec.name).with_suffix(".ring"),
        gain=decode.integer_gain,
    )
    async with AsyncExitStack() as exits:
        try:
            await exits.enter_async_context(outlet)
        except OSError as error:
            raise ScenarioError(f'"{spec.name}": {error.strerror or error}') from None
        recorder = Recorder(node, *files, sink=outlet.publish)
        yield node, recorder, str(outlet.address) if outlet.address else None
