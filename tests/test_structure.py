"""The rules of docs/architecture.md that keep the package readable."""

import ast
import re
from collections import Counter

import pytest

from tests.support import ROOT

SOURCES = {
    path.relative_to(ROOT / "qotac_phy"): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "qotac_phy").rglob("*.py")
}
# Private names of other libraries, for which they offer nothing public.
FOREIGN = {"_exit", "_replace", "_asdict", "_fields"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in FOREIGN


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
            yield node.attr


@pytest.mark.slow
def test_no_module_uses_the_private_names_of_another():
    own = {path: set(defined_in(tree)) for path, tree in SOURCES.items()}
    ours, uses = set().union(*own.values()), []
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                uses += [f"{path}: {x.name}" for x in node.names if is_private(x.name)]
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                uses += [f"{path}: {node.attr}"] * (node.attr in ours - own[path])
    assert not uses


def test_no_two_classes_have_one_name():
    names = Counter(
        node.name
        for tree in SOURCES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not is_private(node.name)
    )
    assert not [name for name, count in names.items() if count > 1]


def test_imports_point_down_the_table_of_folders():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("\n## ")[0], re.MULTILINE)
    rank = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)/`", row)}
    assert set(rank) == {path.parts[0] for path in SOURCES if len(path.parts) > 1}
    upwards = [
        f"{path}: {node.module}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level == len(path.parts) > 1
        if rank.get((node.module or "").split(".")[0], len(rows)) < rank[path.parts[0]]
    ]
    assert not upwards
