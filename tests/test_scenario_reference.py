"""docs/scenario.md against the schema. Run as a script, it rewrites the page's tables."""

import json
import re
from pathlib import Path

from launch.readers.synthetic import Synthetic
from launch.scenario import schema
from launch.scenario.schema import Source

PAGE = Path(__file__).parents[1] / "docs" / "scenario.md"

#: Each table's model, and the models whose keys it inherits and the page lists elsewhere.
TABLES = {
    "Top level": (schema.Scenario, ()),
    "`[source]`": (Source, ()),
    "`[source.synthetic]`": (Synthetic, ()),
    "`[coding]`": (schema.Coding, ()),
    "`[alignment]`": (schema.Alignment, ()),
    "`[network]`": (schema.Network, (schema.LinkKeys,)),
    "Link keys": (schema.LinkKeys, ()),
    "`[[network.links]]`": (schema.LinkEntry, (schema.LinkKeys,)),
    "`[[network.nodes]]`": (
        schema.NodeEntry,
        (schema.SensorKeys, schema.RelayKeys, schema.ReceiverKeys),
    ),
    "`[sensor]`": (schema.Sensors, ()),
    "`[relay]`": (schema.RelayKeys, ()),
    "`[receiver]`": (schema.ReceiverKeys, ()),
    "`[[timeline]]`": (schema.Event, (schema.LinkEntry,)),
    "`[energy]`": (schema.Energy, ()),
    "`[runtime]`": (schema.Runtime, ()),
    "`[report]`": (schema.Report, ()),
}


def rows(model, inherited):
    for name, field in model.model_fields.items():
        elsewhere = any(name in other.model_fields for other in inherited)
        if field.description and not field.description.startswith("See [[") and not elsewhere:
            default = "" if field.default is None else f"`{json.dumps(field.default)}`"
            yield f"| `{field.alias or name}` | {default} | {field.description} |"


def test_the_reference_has_every_key_with_its_default_and_no_other():
    page = PAGE.read_text()
    sections = dict(section.split("\n", 1) for section in page.split("\n## ")[1:])
    assert list(sections) == list(TABLES)
    for title, table in TABLES.items():
        written = [line for line in sections[title].splitlines() if line.startswith("| `")]
        assert written == list(rows(*table))


def test_no_table_of_the_schema_is_left_out():
    listed = {model for model, _ in TABLES.values()}
    tables = {
        v for v in vars(schema).values() if isinstance(v, type) and issubclass(v, schema.Table)
    }
    assert tables - listed == {schema.Table, schema.Entry, schema.SensorKeys}


if __name__ == "__main__":
    head, *sections = PAGE.read_text().split("\n## ")
    for number, section in enumerate(sections):
        table = "".join(f"{row}\n" for row in rows(*TABLES[section.split("\n")[0]]))
        sections[number] = re.split(r"(?m)^\| `", section)[0] + table
    PAGE.write_text("\n## ".join([head, *sections]))
