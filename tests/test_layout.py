"""Imports run one way, down the table in docs/contributing.md."""

import ast
import graphlib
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
    ["execution.maturities"],
    ["methods"],
    ["execution.executor"],
    ["pricing"],
    ["market"],
    ["calibration", "estimation"],
    ["book"],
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


def imports(module, *, on_load=False):
    """The modules that `module` imports: anywhere, or only those that it needs in order to load."""
    tree = ast.parse(MODULES[module].read_text("utf-8"))
    found = set()
    for node in tree.body if on_load else ast.walk(tree):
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


def test_no_modules_need_each_other_to_load():
    graph = {module: imports(module, on_load=True) for module in MODULES}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as cycle:
        pytest.fail(" <- ".join(cycle.args[1]))
