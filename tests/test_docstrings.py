"""Every public function and class has an example, and it prints what it says."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rsjax as rs

PUBLIC = {name: getattr(rs, name) for name in rs.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(rs.plot, name) for name in rs.plot.__all__ if name.islower()}
SLOW = {"BookRisk", "book_risk", "compare_returns"}


def examples(name):
    scope = {"rs": rs, "np": np, "jnp": jnp, "jax": jax}
    text = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    return doctest.DocTestParser().get_doctest(text, scope, name, None, None)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in PUBLIC]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.DocTestRunner(optionflags=flags).run(examples(name))
    plt.close("all")
    assert outcome.attempted and not outcome.failed
