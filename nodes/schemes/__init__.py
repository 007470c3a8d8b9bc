"""Schemes by name. Each is one file: what sensors send, relays mix, and receivers make of it."""

from nodes.schemes.base import Draw, Payload, Scheme
from nodes.schemes.compressed import Compressed
from nodes.schemes.dense import Dense
from nodes.schemes.forward import Forward
from nodes.schemes.layered import Layered
from nodes.schemes.sparse import Sparse
from nodes.schemes.systematic import Systematic
from nodes.schemes.uncoded import Uncoded
from nodes.signals.errors import SignalError
from nodes.wire.manifest import Manifest

__all__ = ["SCHEMES", "Draw", "Payload", "Scheme", "scheme_of"]

SCHEMES: dict[str, type[Scheme]] = {
    "dense": Dense,
    "sparse": Sparse,
    "systematic": Systematic,
    "uncoded": Uncoded,
    "compressed": Compressed,
    "forward": Forward,
    "layered": Layered,
}


def scheme_of(manifest: Manifest, run: str) -> Scheme:
    """The scheme that makes and reads a run's payloads. Nodes may mix them by another."""
    name = manifest.scheme or ("compressed" if manifest.compressed else None)
    if name is not None and name not in SCHEMES:
        raise SignalError(
            f'the packets are of the scheme "{name}", which is not loaded; give its --plugin'
        )
    return SCHEMES[name](manifest, run) if name else Scheme(manifest, run)
