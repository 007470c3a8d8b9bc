"""Schemes by name. A scheme says what sensors send, how relays recode, and how receivers decode.

`base` has the hooks. A new scheme is one new file with a subclass of `Scheme`, and one entry in
`SCHEMES`.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from nodes.errors import SignalError
from nodes.schemes.base import Draw, Payload, Scheme
from nodes.schemes.layered import Layered
from nodes.schemes.standard import Compressed, Dense, Forward, Sparse, Systematic, Uncoded
from nodes.wire.manifest import Manifest

__all__ = ["BUILT_IN", "SCHEMES", "Draw", "Payload", "Scheme", "make_scheme", "scheme_of"]

SCHEMES: dict[str, type[Scheme]] = {
    "dense": Dense,
    "sparse": Sparse,
    "systematic": Systematic,
    "uncoded": Uncoded,
    "compressed": Compressed,
    "forward": Forward,
    "layered": Layered,
}
#: Any other name in the table is a plug-in's.
BUILT_IN = frozenset(SCHEMES)


def scheme_of(manifest: Manifest, run: str) -> Scheme:
    """The scheme that makes and reads a run's payloads. A node may recode them by another."""
    name = manifest.scheme or ("compressed" if manifest.compressed else None)
    if name is not None and name not in SCHEMES:
        raise SignalError(
            f'the packets are of the scheme "{name}", which is not loaded; give its --plugin'
        )
    if name is None:
        return Scheme(manifest, run)
    return make_scheme(name, manifest, run, manifest.scheme_options)


def make_scheme(name: str, manifest: Manifest, run: str, options: Mapping[str, Any]) -> Scheme:
    """Build a scheme with these options. Raises SignalError if it refuses them."""
    kind, place = SCHEMES[name], f'coding.scheme_options: the scheme "{name}"'
    try:
        inspect.signature(kind).bind(manifest, run, **options)
    except TypeError as error:
        known = ", ".join(one.name for one in kind.parameters()) or "none"
        raise SignalError(f"{place} cannot be built: {error}; its options are {known}") from None
    try:
        return kind(manifest, run, **kind.own_options(options))
    except (TypeError, ValueError) as error:
        if not options:
            raise
        refusal = f"{place} refuses {dict(options)}: {error}"
    # Outside the handler, so that the options are blamed and not the plug-in's code.
    raise SignalError(refusal)
