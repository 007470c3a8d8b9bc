"""The tables of the three roles: `[sensor]`, `[relay]` and `[receiver]`."""

from typing import Annotated, TypeAlias

from pydantic import (
    AfterValidator,
    Field,
)

from gfcore.decoders import DECODERS
from gfcore.decoders.mle import MAX_CANDIDATES
from launch.errors import suggestion
from launch.scenario.tables import Budget, Bytes, Rank, Redundancy, Seconds, Table, key


def _known_decoder(name: str) -> str:
    if name not in DECODERS:
        raise ValueError(f"must be one of {', '.join(DECODERS)}{suggestion(name, DECODERS)}")
    return name


DecoderName: TypeAlias = Annotated[str, AfterValidator(_known_decoder)]


class SensorKeys(Table):
    """What sensors send."""

    repeats: int = key(1, "How many times a sensor sends its own window.", ge=1, le=100)
    budget: Budget | None = key(
        None,
        "Mixes that a sensor sends of what it overhears; by default one, and one for each "
        "sensor that it relays. For a camera, packets for each patch; by default one a frame.",
    )


class RelayKeys(Table):
    """What relays send, for each cluster and generation."""

    budget: Budget | None = key(
        None, "Packets; by default the highest rank that can reach it, times 1 + redundancy."
    )
    redundancy: Redundancy = key(0.0, "Extra packets, as a share of the rank that can reach it.")
    budget_bytes: Bytes | None = key(None, "Bytes, headers included: it sends as many as fit.")
    hold: Annotated[float, Field(gt=0, le=1e7)] | None = key(
        None, "How long a hop waits for missing packets; by default an even share of the timeout."
    )


class ReceiverKeys(Table):
    """How receivers decode."""

    decoder: DecoderName = key("model", '"exact", "similarity" (the paper\'s), "mle" or "model".')
    timeout: Seconds = key(2.0, "How long after a window's end it decodes what it has.")
    max_rank: Rank | None = key(None, "Keep only the first K innovative packets.")
    max_candidates: int = key(
        MAX_CANDIDATES, 'The largest solution set that "mle" will list.', ge=1, le=1 << 26
    )
