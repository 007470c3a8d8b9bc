"""capture/run.json: all that decoding and reporting need to know of a run, apart from packets."""

import copy
import json
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ValidationError, model_validator
from pydantic_core import to_json

from launch.errors import ScenarioError
from launch.network.plan import Plan
from launch.results.media import output_of
from launch.results.scoring.triggers import Trigger
from launch.results.wording import choice
from launch.scenario.loading import assign, validated
from launch.scenario.schema import Report
from nodes.codec import PacketCodec
from nodes.deadlines import Deadlines
from nodes.node import Node
from nodes.schemes import SCHEMES
from nodes.specs import DecodeSpec, FeedbackSpec, Neighbour, NodeSpec, Role, SendSpec
from nodes.wire.manifest import Manifest, Name, Record

#: A description has the format of its manifest.
FORMATS = (1, 2, 3)
MAX_JSON_BYTES = 256 << 20

Model = TypeVar("Model", bound=BaseModel)


class Place(Record):
    role: Role
    x: float
    y: float


class Description(Record):
    format: Literal[1, 2, 3] = 1
    mode: Literal["run", "simulate", "node", "replay"]
    run: Name
    #: It is shown, and leads to the original; decoding never depends on it.
    scenario: dict[str, Any]
    #: By dotted key: what the recording and the plan settled where the scenario left it open.
    resolved: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)
    #: By dotted key: what was chosen for the network. `scenario` has these keys written out.
    chosen: dict[str, Any] = {}  # noqa: RUF012
    #: Whether the scenario had `auto` set. Without it, only pieces and their layers are chosen.
    auto: bool = False
    manifest: Manifest
    nodes: dict[Name, Place]
    #: (sender, next hop)
    links: tuple[tuple[str, str], ...]
    #: The receivers whose captures are here.
    receivers: dict[Name, DecodeSpec]
    #: The scheme that they expect their senders to mix by.
    mixing: Name = "dense"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _names_are_nodes(self) -> Self:
        if not {*self.receivers, *(end for link in self.links for end in link)} <= set(self.nodes):
            raise ValueError("a link or a receiver is of no node")
        if self.format != self.manifest.format:
            raise ValueError(
                f"format {self.format} with a manifest of format {self.manifest.format} is "
                "unknown; upgrade gfmesh to read it"
            )
        return self

    @classmethod
    def of(cls, plan: Plan, mode: Any, run: str, local: list[str], notes: tuple[str, ...]) -> Self:
        scenario, manifest = plan.scenario.as_data(), plan.manifest
        default_range = "adaptive" if manifest.layers else output_of(manifest).default_range
        return cls(
            format=manifest.format,
            mode=mode,
            run=run,
            scenario=scenario,
            resolved={
                "speed": plan.speed,
                "coding.bits": manifest.bits,
                "coding.window": manifest.window,
                "coding.polynomial": manifest.polynomial,
                "coding.range": scenario["coding"]["range"] or default_range,
                **({"source.latency": manifest.latency} if manifest.live else {}),
            },
            chosen=dict(plan.chosen),
            auto=plan.auto,
            manifest=manifest,
            nodes={
                name: Place(role=role, x=x, y=y)
                for name, role in plan.layout.roles.items()
                for x, y in [plan.layout.positions[name]]
            },
            links=tuple(plan.layout.edges),
            receivers={
                name: plan.specs[name].decode
                for name in local
                if plan.specs[name].role is Role.RECEIVER
            },
            mixing=plan.scenario.coding.scheme,
            notes=notes + plan.notes,
            warnings=plan.warnings,
        )

    @property
    def senders(self) -> list[str]:
        """The nodes that send anything: under feedback, receivers too."""
        silent = () if self.manifest.feedback else (Role.RECEIVER,)
        return [name for name, place in self.nodes.items() if place.role not in silent]

    @property
    def choice(self) -> str | None:
        """What was chosen, as a sentence."""
        return choice(self.auto, self.chosen, self.manifest)

    @property
    def report(self) -> Report:
        return validated(Report, self.scenario.get("report", {}), "the run's [report]")

    @property
    def trigger(self) -> Trigger:
        report = self.report
        seconds, levels = (report.sta, report.lta), (report.trigger_on, report.trigger_off)
        return Trigger.of(*seconds, *levels, self.manifest.rate)

    def resolved_scenario(self) -> dict[str, Any]:
        """The scenario as it is shown, with nothing left open."""
        scenario = copy.deepcopy(self.scenario)
        for dotted, value in self.resolved.items():
            assign(scenario, dotted, value)
        return scenario

    def noting(self, *notes: str) -> Self:
        return self.model_copy(update={"notes": tuple(dict.fromkeys([*self.notes, *notes]))})

    def write(self, path: Path) -> None:
        write_json(path, self.model_dump(mode="json"))

    def receiver_node(self, name: str, first: int = 0, **changes: Any) -> Node:
        """A receiver that is ready to hear its capture, from generation `first` on."""
        decode = self.receivers[name].model_copy(update=changes)
        senders = {sender: Neighbour() for sender, next_hop in self.links if next_hop == name}
        keep = Deadlines.of(self.manifest, decode).keep
        spec = NodeSpec(
            name,
            Role.RECEIVER,
            senders=senders,
            wait=decode.timeout,
            send=SendSpec(self.mixing if self.mixing in SCHEMES else "dense"),
            decode=decode,
            feedback=FeedbackSpec(decode.timeout, keep) if self.manifest.feedback else None,
        )
        codec = PacketCodec(self.run, self.manifest)
        return Node(spec, codec, first=first)


def write_json(path: Path, data: object) -> None:
    try:
        # Python's own encoder is ten times slower when it indents.
        text = to_json(data, indent=1, inf_nan_mode="null").decode()
    except ValueError:
        text = ""
    # Only it escapes all else, so that the file reads the same under any default encoding.
    if not text or not text.isascii():
        text = json.dumps(data, indent=1, allow_nan=False)
    write_whole(path, text + "\n")


def write_whole(path: Path, text: str) -> None:
    """Write whole or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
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
        if isinstance(data, dict) and data.get("format", 1) not in FORMATS:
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
