"""What each command does once its options are parsed: the glue between terminal and work."""

from pathlib import Path

from launch.compiling import announce_compiling
from launch.scenario.loading import load_scenario, parse_settings
from launch.scenario.schema import Scenario

announce_compiling()


def scenario_of(name: str | None, options: list[str]) -> Scenario:
    return load_scenario(name, parse_settings(options))


def stem_of(name: str | None) -> str:
    """How a scenario's folders under runs/ begin."""
    return Path(name or "demo").stem[:50]
