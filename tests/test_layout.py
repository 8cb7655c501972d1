import ast
from pathlib import Path

ORDER = ["core", "processes", "models", "filters", "inference", "io", "batch", "cli"]


def test_imports_go_one_way_and_filters_name_no_model():
    wrong = []
    for path in (Path(__file__).parents[1] / "smcjax").glob("*/*.py"):
        allowed = (
            ["core", "filters"]
            if path.parent.name == "filters"
            else ORDER[: ORDER.index(path.parent.name) + 1]
        )
        for node in ast.walk(ast.parse(path.read_text())):
            parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["smcjax"] and parts[1:] and parts[1] not in allowed:
                wrong.append((path.name, node.module))
    assert wrong == []
