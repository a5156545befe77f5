"""The README and the manual say only what runs."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import rsjax as rs

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

SLOW = {"leverage.md", "own-loop.md", "quote-risk.md"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in SLOW else ())
        for page in PAGES
        if examples(page)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles], name


def test_the_interface_page_lists_exactly_what_is_exported():
    table = (ROOT / "docs" / "interface.md").read_text("utf-8").split("## Conventions")[0]
    first_cells = " ".join(line.split("|")[1] for line in table.splitlines() if line[:1] == "|")
    assert set(re.findall(r"`(\w+)[(`]", first_cells)) == set(rs.__all__)
    assert all(hasattr(rs, name) for name in rs.__all__)


def test_importing_loads_nothing_heavy_and_starts_no_device():
    script = """
import sys, jax, rsjax
assert not {"pandas", "matplotlib", "optax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # An error once a device has been used.
assert jax.numpy.ones(1).dtype == "float64"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
