from graphlib import TopologicalSorter

import pytest


def test_no_modules_import_each_other():
    """Imports inside functions and for type checking count too."""
    grimp = pytest.importorskip("grimp", reason="it comes with the `lint` extra")
    graph = grimp.build_graph("drivers", "protocols", "sim_backend", "station", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 100  # a cycle raises
