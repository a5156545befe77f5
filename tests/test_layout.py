"""Imports run one way, down the table in docs/contributing.md."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "rsjax"
# From the bottom up. A module may import from its own part, and from any on an earlier line.
LAYERS = [
    ["_core"],
    ["execution"],
    ["_numerics", "tables"],
    ["models", "contracts"],
    ["transform", "implied", "greeks", "execution.tables"],
    ["execution.maturities", "methods.base"],
    ["execution.executor"],
    ["methods"],
    ["pricing"],
    ["market"],
    ["calibration", "estimation"],
    ["book"],
    ["hedging"],
    ["plot"],
    ["report"],
    ["cli"],
    ["__init__", "__main__"],
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
MODULES = {
    ".".join(("rsjax", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The modules that `module` imports, be it in a function or only for their types."""
    tree = ast.parse(MODULES[module].read_text("utf-8"))
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in named}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & set(MODULES)


def part(module):
    name = module.removeprefix("rsjax.")
    return name if name in HEIGHT else [*module.split("."), "__init__"][1]


def test_imports_run_down_the_layers():
    upward = {
        (module, target)
        for module in MODULES
        for target in imports(module)
        if part(target) != part(module) and HEIGHT[part(target)] >= HEIGHT[part(module)]
    }
    assert not upward


def test_no_imports_make_a_cycle():
    graph = {module: imports(module) for module in MODULES}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as cycle:
        pytest.fail(" <- ".join(cycle.args[1]))


def test_only_execution_knows_the_hardware():
    asks = re.compile(r"\bhardware\.|jax\.(local_)?device(s|_count)\(|default_backend|ThreadPool")
    outside = (path for module, path in MODULES.items() if "execution" not in module)
    assert [path.name for path in outside if asks.search(path.read_text("utf-8"))] == []


def test_the_book_knows_no_method():
    imported = {
        target for module in MODULES if part(module) == "book" for target in imports(module)
    }
    general = {"rsjax.methods", "rsjax.methods.base", "rsjax.methods.settings"}
    assert {target for target in imported if part(target) == "methods"} <= general
