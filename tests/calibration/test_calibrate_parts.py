import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.calibration.search.families import NAMES, name_of
from rsjax.calibration.search.regimes import describe
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.surface import ROWS, Surface
from rsjax.models.file import model_from_dict, model_to_dict


@pytest.mark.filterwarnings("ignore:v0 is")
@pytest.mark.parametrize("name", NAMES)
def test_every_start_of_every_family_is_a_valid_model_within_bounds(name):
    space = Space.of(name, Settings(regimes=3 if name.startswith("rs-") else None))
    for level in (0.03, 0.3, 3.0):
        for point in space.random_starts(3, level, seed=0):
            values = space.values(point)
            model = model_from_dict(model_to_dict(space.model(values)))
            assert name_of(model) == name
            np.testing.assert_array_equal(space.family.vector(model), values)
            parameters = values[: space.family.size]
            assert np.all((space.lower <= parameters) & (parameters <= space.upper))


def test_relabelling_moves_every_part_of_a_regime():
    space = Space.of("rs-kou", Settings(regimes=3))
    values, order = space.values(space.random_starts(1, 0.2, seed=0)[0]), np.array([2, 0, 1])
    before = space.family.model(values)
    after = space.family.model(values[space.family.relabelling(order)])
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        np.testing.assert_array_equal(new, old[np.ix_(*[order] * old.ndim)])


def test_a_start_beyond_the_default_bounds_has_room_to_move():
    model = rs.Model(rs.BlackScholes(0.2), jumps=rs.MertonJumps(800, 0.0, 0.004))
    space = Space.of(model, Settings())
    start = space.family.vector(model)[: space.family.size]
    assert np.all((space.lower < start) & (start < space.upper))


def test_regimes_are_described_by_their_closed_forms():
    model = rs.Model(
        rs.BlackScholes([0.1, 0.3]),
        generator=[[-1, 1], [3, -3]],
        regime=1,
        jumps=rs.MertonJumps([0, 2], -0.3, 0.4),
        switch_jumps=[[0, np.log(0.9)], [0, 0]],
    )
    expected = [[0, 0.1, 0.1, 1, 0.75, -0.1], [1, 0.3, np.sqrt(0.59), 1 / 3, 0.25, 0]]
    np.testing.assert_allclose(describe(model), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_tiles_and_samples_keep_every_quote_and_its_weight(seed):
    random = np.random.default_rng(seed)
    maturity = np.repeat(np.sort(random.random(30)), random.integers(1, 60, 30))
    surface = Surface(maturity, *random.random((6, maturity.size)))
    table, places = surface.tiled(16)
    np.testing.assert_array_equal(table.strike.ravel()[places], surface.strike)
    np.testing.assert_array_equal(table.maturity.ravel()[places // 16], maturity)
    assert table.weight.ravel()[places].sum() == pytest.approx(1) == table.weight.sum()
    sample = surface.thinned(ROWS, 16)
    assert sample.tiled(16)[0].tiles == 1 and np.isin(sample.strike, surface.strike).all()
    assert sample.weight.sum() == pytest.approx(surface.weight.sum())
