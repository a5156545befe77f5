"""A smaller family's model as a point of a larger one."""

import numpy as np
import pytest

import rsjax as rs
from rsjax.calibration.search.nesting import nested_start
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space

HESTON = rs.Model(rs.Heston(0.04, 2.0, 0.06, 0.6, -0.7))
MERTON = rs.Model(rs.BlackScholes(0.2), jumps=rs.MertonJumps(0.5, -0.1, 0.1))
CALLS = rs.European([80.0, 100, 120], np.array([[0.25], [2.0]]))


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (HESTON, "bates"),
        (HESTON, "rs-heston"),
        (HESTON, "rough-heston"),
        (HESTON, "double-heston"),
        (MERTON, "rs-merton"),
    ],
)
def test_the_larger_family_has_the_same_prices_there(model, family):
    space = Space.of(family, Settings())
    wide = space.model(space.values(nested_start(model, space)))
    # A second variance is at least its lower bound, 1e-4.
    gap = 0.02 if family == "double-heston" else 1e-4
    np.testing.assert_allclose(
        rs.price(wide, CALLS, 100.0), rs.price(model, CALLS, 100.0), atol=gap
    )


@pytest.mark.parametrize(("model", "family"), [(HESTON, "merton"), (MERTON, "kou"), (MERTON, "vg")])
def test_other_parts_are_not_nested(model, family):
    assert nested_start(model, Space.of(family, Settings())) is None


@pytest.mark.slow
def test_a_search_that_misses_a_nested_fit_descends_from_it():
    chain = rs.synthetic_chain(HESTON, noise=0.0)
    found = rs.compare_models(chain, ["heston", "rough-heston", "rs-heston"], starts=1, holdout=0)
    assert found.table()["rmse_vol"].max() <= found["heston"].rmse_vol + 1e-3
