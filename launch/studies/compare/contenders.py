"""The schemes that are compared, and the settings among which each may find its best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from launch.plugins import registered
from launch.scenario.schema import Coding
from nodes.schemes import SCHEMES

#: Keys of `[coding]`.
Setting: TypeAlias = Mapping[str, Any]

#: Past 16 bits a sample the model decoder is too slow to try many times.
BITS = range(2, 17)
#: At 10 bits each step is about 5 dB.
RANK_SHARES = (0.2, 0.28, 0.36, 0.44, 0.52, 0.6, 0.68, 0.76, 0.84, 0.92, 1.0)
DESIGN_LOSSES = (0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.0)
#: The keys that a setting decides. The others stay as the scenario has them.
BLANK: Setting = dict.fromkeys(("bits", "range", "rank_share", "design_loss", "layers"))
#: Stands for the scenario as it is, with feedback.
FEEDBACK: Setting = {"feedback": True}


@dataclass(frozen=True)
class Contender:
    name: str
    #: The one setting for all losses.
    usual: Setting
    #: Settings to try, each list from the one that bears most loss to the one with least error.
    ladders: Sequence[Sequence[Setting]]


def contenders(coding: Coding, losses: Sequence[float], planned: bool) -> list[Contender]:
    """Our usual schemes, the scenario's own and every plug-in.

    Under "counts" all must stay lossless, which leaves only layers to choose. If they are
    `planned`, the planner chooses what a setting leaves out. Only the bits are then searched, as
    what they are worth depends on the samples.
    """
    counts = coding.range == "counts"
    fixed = {"range": "peak" if coding.range in (None, "adaptive") else coding.range}
    as_given = fixed | {"bits": coding.bits or (None if counts else 10)}
    if coding.discard_bits:
        as_given["discard_bits"] = coding.discard_bits
    by_bits = [as_given] if counts else [fixed | {"bits": bits} for bits in BITS]
    adaptive = {"range": "adaptive", "bits": coding.bits or 10}
    by_share = [adaptive | {"rank_share": share} for share in RANK_SHARES]
    at_full_rank = [adaptive | {"bits": bits, "rank_share": 1.0} for bits in BITS]
    plain = [by_bits] if counts else [by_bits, at_full_rank]
    exact: Setting = {"range": "counts"} if counts else {}
    by_design = [{**exact, "design_loss": d} for d in sorted({*DESIGN_LOSSES, *losses})[::-1]]
    layers: Setting = {"design_loss": [min(losses), max(losses)]}
    if coding.layers or coding.design_loss is not None:
        layers = coding.model_dump(include={"layers", "design_loss"}, exclude_none=True)
    usual_share = adaptive | {"rank_share": coding.rank_share or 0.67}
    if planned:
        span = {"design_loss": [min(losses), max(losses)]}
        as_given = as_given | span | {"bits": coding.bits}
        usual_share = adaptive | span | {"bits": coding.bits, "rank_share": coding.rank_share}
        by_design, by_share = [{**exact}], [{"range": "adaptive"}]

    def of(scheme: str, name: str, usual: Setting, *ladders: Sequence[Setting]) -> Contender:
        own: dict[str, Any] = {"scheme": scheme}
        if options := SCHEMES[scheme].own_options(coding.scheme_options):
            own["scheme_options"] = options
        named = [[{**own, **setting} for setting in ladder] for ladder in ladders]
        return Contender(name, {**own, **usual}, named)

    def guest(scheme: str) -> Contender:
        if SCHEMES[scheme].layered:
            return of(scheme, scheme, {**exact, **layers}, by_design)
        usual = usual_share if coding.range == "adaptive" else as_given
        return of(scheme, scheme, usual, *plain, *[by_share] * (not counts))

    field = [
        of("layered", "layered", {**exact, **layers}, by_design),
        *[of("dense", "dense, adaptive", usual_share, by_share, at_full_rank)] * (not counts),
        of("dense", "dense, fixed gain", as_given, by_bits),
        of("compressed", "compressed", as_given, by_bits),
        of("systematic", "systematic", as_given, *plain),
        of("uncoded", "uncoded", as_given, *plain),
    ]
    guests = {coding.scheme, *plugin_schemes()} - {one.usual["scheme"] for one in field}
    return [*field, *map(guest, sorted(guests))]


def plugin_schemes() -> set[str]:
    return {plugin.name for plugin in registered() if plugin.kind == "scheme"}


def computes(setting: Setting) -> bool:
    """Whether its sensors must run a predictor or a transform."""
    return SCHEMES[setting["scheme"]].has_own_payload() or setting.get("range") == "adaptive"


def sees_the_future(setting: Setting) -> bool:
    """Whether its gain is fitted to the whole recording, which no real sensor could do."""
    return setting.get("range") == "peak"
