"""Emulate network-coded sensor networks, and decode even when too few packets arrive.

    result = gfmesh.simulate("demo", {"network.loss": 0.2})
    result.summary, result.windows, result.stream()

These names stay compatible from release to release. Each is imported when it is first used, so that
importing this package costs next to nothing. `gfmesh docs python` and `gfmesh docs plugins` print
their manual.
"""

from typing import TYPE_CHECKING

from gfmesh._own import load as _load

if TYPE_CHECKING:
    from broker.links import LinkSpec
    from broker.links.macs import Mac
    from gfcore import Decoded, Equations, SearchTooLargeError, Sources, Status
    from launch.api.calls import Playing, replay, run, run_async, simulate, sweep
    from launch.api.results import Result, SweepResult
    from launch.api.testing import Broker
    from launch.errors import Error, PluginError, RunError, ScenarioError
    from launch.network.layout import Layout
    from launch.plugins import load_plugin, register, unregister
    from launch.scenario.bundled import scenarios
    from launch.scenario.schema import Network
    from launch.version import __version__ as __version__
    from nodes.buffer import Buffer
    from nodes.media import Restored
    from nodes.schemes import Draw, Payload, Scheme
    from nodes.wire.messages import Lane, Row

_HOMES = {
    "broker.links": "LinkSpec",
    "broker.links.macs": "Mac",
    "gfcore": "Decoded Equations SearchTooLargeError Sources Status",
    "launch.api.calls": "Playing replay run run_async simulate sweep",
    "launch.api.results": "Result SweepResult",
    "launch.api.testing": "Broker",
    "launch.errors": "Error PluginError RunError ScenarioError",
    "launch.network.layout": "Layout",
    "launch.plugins": "load_plugin register unregister",
    "launch.scenario.bundled": "scenarios",
    "launch.scenario.schema": "Network",
    "launch.version": "__version__",
    "nodes.buffer": "Buffer",
    "nodes.media": "Restored",
    "nodes.schemes": "Draw Payload Scheme",
    "nodes.wire.messages": "Lane Row",
}

__all__ = [
    "Broker",
    "Buffer",
    "Decoded",
    "Draw",
    "Equations",
    "Error",
    "Lane",
    "Layout",
    "LinkSpec",
    "Mac",
    "Network",
    "Payload",
    "Playing",
    "PluginError",
    "Restored",
    "Result",
    "Row",
    "RunError",
    "ScenarioError",
    "Scheme",
    "SearchTooLargeError",
    "Sources",
    "Status",
    "SweepResult",
    "load_plugin",
    "register",
    "replay",
    "run",
    "run_async",
    "scenarios",
    "simulate",
    "sweep",
    "unregister",
]

# Hidden from type checkers, which would otherwise take any misspelt name for one of ours.
if not TYPE_CHECKING:

    def __getattr__(name):
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(_load(home), name)
        raise AttributeError(f"module 'gfmesh' has no attribute '{name}'")

    def __dir__():
        return [*__all__, "__version__"]
