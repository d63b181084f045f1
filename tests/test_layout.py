import graphlib

import grimp


def test_no_files_import_one_another_in_a_ring():
    """grimp sees imports inside functions too."""
    graph = grimp.build_graph("hbvdsl", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "hbvdsl.report.notebook" in imports["hbvdsl.api.model"]
    graphlib.TopologicalSorter(imports).prepare()
