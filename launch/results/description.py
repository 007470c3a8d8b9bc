"""capture/run.json: all that decoding and reporting need to know of a run, apart from packets."""

import json
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, Field, ValidationError, model_validator

from launch.errors import ScenarioError
from launch.network.plan import Plan
from launch.scenario.schema import DecoderName, Rank, Seconds
from nodes.node import Node
from nodes.specs import DecodeSpec, Neighbour, NodeSpec, Role
from nodes.wire.manifest import Manifest, Name, Record
from nodes.wire.packet import PacketCodec

FORMAT = 1
MAX_JSON_BYTES = 256 << 20

Model = TypeVar("Model", bound=BaseModel)


class Place(Record):
    role: Role
    x: float
    y: float


class ReceiverSettings(Record):
    decoder: DecoderName
    timeout: Seconds
    max_rank: Rank | None
    max_candidates: int = Field(ge=1, le=1 << 26)


class Description(Record):
    format: Literal[1] = 1
    mode: Literal["run", "simulate", "node", "replay"]
    run: Name
    #: As resolved. It is shown, and leads to the original; decoding never depends on it.
    scenario: dict[str, Any]
    manifest: Manifest
    nodes: dict[Name, Place]
    #: (sender, hearer)
    links: tuple[tuple[str, str], ...]
    #: The receivers whose captures are here.
    receivers: dict[Name, ReceiverSettings]
    notes: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _names_are_nodes(self) -> Self:
        if not {*self.receivers, *(end for link in self.links for end in link)} <= set(self.nodes):
            raise ValueError("a link or a receiver is of no node")
        return self

    @classmethod
    def of(cls, plan: Plan, mode: Any, run: str, local: list[str], notes: tuple[str, ...]) -> Self:
        scenario, manifest = plan.scenario.as_data(), plan.manifest
        scenario["speed"] = plan.speed
        scenario["coding"] |= {
            "bits": manifest.bits,
            "window": manifest.window,
            "polynomial": manifest.polynomial,
            "range": scenario["coding"]["range"]
            or ([0, 255] if manifest.kind == "video" else "peak"),
        }
        return cls(
            mode=mode,
            run=run,
            scenario=scenario,
            manifest=manifest,
            nodes={
                name: Place(role=role, x=x, y=y)
                for name, role in plan.layout.roles.items()
                for x, y in [plan.layout.positions[name]]
            },
            links=tuple(plan.layout.edges),
            receivers={
                name: ReceiverSettings(**vars(plan.specs[name].decode))
                for name in local
                if plan.specs[name].role is Role.RECEIVER
            },
            notes=notes + plan.notes,
        )

    def write(self, path: Path) -> None:
        write_json(path, self.model_dump(mode="json"))

    def receiver_node(self, name: str, **changes: Any) -> Node:
        """A receiver that is ready to hear its capture."""
        decode = DecodeSpec(**self.receivers[name].model_dump() | changes)
        hears = {sender: Neighbour() for sender, hearer in self.links if hearer == name}
        spec = NodeSpec(name, Role.RECEIVER, hears=hears, wait=decode.timeout, decode=decode)
        return Node(spec, PacketCodec(self.run, self.manifest))


def write_json(path: Path, data: object) -> None:
    """Write whole or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(json.dumps(data, indent=1, allow_nan=False) + "\n", encoding="utf-8")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_stored(path: Path, model: type[Model]) -> Model:
    """Read one of a capture's JSON files, trusting nothing in it."""
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise ValueError("it is far too large")
        data = json.loads(path.read_bytes())
        # Python reads NaN and lone surrogates, which no output could hold.
        json.dumps(data, allow_nan=False, ensure_ascii=False).encode()
        if isinstance(data, dict) and data.get("format", FORMAT) != FORMAT:
            raise ValueError(f"it has format {data['format']!r}; upgrade gfmesh to read it")
        return model.model_validate(data)
    except OSError as error:
        raise ScenarioError(f"{path}: {error.strerror}; is that a run's folder?") from None
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise ScenarioError(f"{path} is damaged: {place}: {fault['msg']}") from None
    except (ValueError, RecursionError) as error:
        raise ScenarioError(f"{path} cannot be read: {error}") from None
