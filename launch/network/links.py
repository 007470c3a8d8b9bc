"""The settings of each link: the network's, with the entries that name it laid over them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from broker.errors import SettingsError
from broker.links import LinkSpec, read_loss_trace
from launch.errors import ScenarioError
from launch.network.layout import Edge, Layout
from launch.scenario.schema import LinkEntry, LinkKeys, Network


def link_specs(layout: Layout, network: Network) -> dict[Edge, LinkSpec]:
    (everywhere,) = changed([LinkSpec()], network, "network")
    specs = dict.fromkeys(layout.edges, everywhere)
    for index, entry in enumerate(network.links):
        apply_entry(specs, layout, entry, f"network.links.{index}")
    return specs


def apply_entry(specs: dict[Edge, LinkSpec], layout: Layout, entry: LinkEntry, key: str) -> None:
    edges = [edge for edge in layout.pairs(entry, key) if edge in specs]
    if not edges:
        raise ScenarioError(
            f"{key}: there is no link from {entry.senders!r} to {entry.receivers!r}; "
            'only [[network.links]] under topology = "explicit" makes new ones'
        )
    specs.update(zip(edges, changed((specs[edge] for edge in edges), entry, key), strict=True))


def changed(specs: Iterable[LinkSpec], keys: LinkKeys, key: str) -> list[LinkSpec]:
    """Lay the link keys that are written in `keys` over each spec."""
    written = {
        name: getattr(keys, name) for name in LinkKeys.model_fields if name in keys.model_fields_set
    }
    try:
        if written.get("trace") is not None:
            written["trace"] = read_loss_trace(Path(written["trace"]))
        elif "loss" in written:
            written["trace"] = None
        return list(map(lru_cache(lambda spec: replace(spec, **written)), specs))
    except (SettingsError, ValueError) as error:
        raise ScenarioError(f"{key}: {error}") from None
