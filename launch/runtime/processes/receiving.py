"""A receiver with all that it writes to: its capture and journal, its server and its archive."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import cast

from launch.errors import ScenarioError
from launch.results.folder import RunFolder
from nodes.node import Node
from nodes.seedlink.address import Address
from nodes.specs import Life, NodeSpec
from nodes.storage.recorder import Recorder, first_generation
from nodes.wire.manifest import ArrayManifest
from nodes.wire.packet import PacketCodec


@asynccontextmanager
async def open_receiver(
    spec: NodeSpec, codec: PacketCodec, life: Life, folder: RunFolder
) -> AsyncIterator[tuple[Node, Recorder, str | None]]:
    """Yield its node, its recorder, and the address at which it serves SeedLink."""
    manifest, decode = codec.manifest, spec.decode
    files = folder.capture(spec.name), folder.journal(spec.name)
    node = Node(
        spec, codec, life=life, first=first_generation(*files, manifest, decode, life.since)
    )
    if decode.seedlink is None and not manifest.live:
        yield node, Recorder(node, *files), None
        return
    # Its libraries are slow to import, and most runs have no use for them.
    from nodes.seedlink.outlet import Outlet

    outlet = Outlet(
        cast(ArrayManifest, manifest),
        decode,
        None if decode.seedlink is None else Address.parse(decode.seedlink),
        archive=folder.archive(spec.name) if manifest.live else None,
        ring=folder.journal(spec.name).with_suffix(".ring"),
        gain=decode.integer_gain,
    )
    async with AsyncExitStack() as exits:
        try:
            await exits.enter_async_context(outlet)
        except OSError as error:
            raise ScenarioError(f'"{spec.name}": {error.strerror or error}') from None
        recorder = Recorder(node, *files, on_results=outlet.publish)
        yield node, recorder, outlet.address and str(outlet.address)
