"""What the import rules cannot see: they compare siblings, and never a package with its modules."""

import pkgutil

import grimp
import networkx
import pytest


def test_no_modules_import_each_other_in_a_cycle():
    graph = grimp.build_graph("gfcore", "broker", "nodes", "launch", "gfmesh", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "launch.errors" in imports["launch.failures"]
    components = networkx.strongly_connected_components(networkx.DiGraph(imports))
    assert [sorted(modules) for modules in components if len(modules) > 1] == []


@pytest.mark.parametrize(
    "name",
    [
        "gfcore.compression.compress",
        "gfcore.quantiser.Quantiser",
        "launch.simulator.simulate",
        "nodes.media.medium_of",
        "nodes.node.Node",
        "nodes.schemes.SCHEMES",
    ],
)
def test_a_name_from_the_docs_of_a_release_is_still_at_its_path(name):
    assert pkgutil.resolve_name(name)
