"""The tables of the three roles: `[sensor]`, `[relay]` and `[receiver]`."""

from typing import Annotated, Any

from pydantic import (
    Field,
    field_validator,
)

from gfcore.decoders import DECODERS
from gfcore.decoders.registry import known_options
from launch.scenario.coding import SchemeName
from launch.scenario.tables import Budget, Bytes, Redundancy, Table, key, one_of
from nodes.seedlink.address import Address
from nodes.specs import DEFAULT_KEEP_BYTES, DecodeSpec


class SensorKeys(Table):
    """What sensors send."""

    repeats: int = key(
        1, "How many times a sensor, but not a camera, sends its own window.", ge=1, le=100
    )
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
    redundancy: Redundancy = key(
        0.0, "Extra packets, as a share of the rank that can reach it, if it has no budget."
    )
    budget_bytes: Bytes | None = key(None, "Bytes, headers included: it sends as many as fit.")
    hold: Annotated[float, Field(gt=0, le=1e7)] | None = key(
        None, "How long a hop waits for missing packets; by default an even share of the timeout."
    )
    scheme: SchemeName | None = key(None, "How it mixes; by default as `coding.scheme` says.")
    redraw: bool = key(True, "Whether a mix that depends on its earlier ones is drawn again.")
    keep_bytes: int = key(
        DEFAULT_KEEP_BYTES,
        "Under feedback, the most memory in which a relay or sensor keeps windows for repair.",
        ge=0,
        le=1 << 40,
    )


class ReceiverKeys(Table, DecodeSpec):
    """How receivers decode, and what they write."""

    model_config = Table.model_config

    @field_validator("decoder")
    @classmethod
    def _decoder_exists(cls, name: str) -> str:
        return one_of(name, DECODERS)

    @field_validator("options")
    @classmethod
    def _options_exist(cls, options: dict[str, Any]) -> dict[str, Any]:
        try:
            return known_options(options)
        except TypeError as error:
            raise ValueError(str(error)) from None

    @field_validator("seedlink")
    @classmethod
    def _is_an_address(cls, address: str | int | None) -> str | int | None:
        if address is not None:
            Address.parse(address)
        return address
