import numpy as np
import pytest

from rsjax._numerics import lanczos


@pytest.mark.parametrize("odd", [[], [0.05], [-0.8], [-0.8, 1e-9, -3.0]])
def test_only_the_directions_that_are_not_positive_are_guessed(odd):
    random = np.random.default_rng(0)
    values = np.append(odd, random.uniform(0.5, 3, 150))
    axes = np.linalg.qr(random.normal(size=(values.size, values.size)))[0]
    parts = random.normal(size=values.size)
    found = lanczos.solve(lambda x: axes @ (values * (x @ axes)), axes @ parts) @ axes
    is_guess = values < 0.01
    expected = np.where(is_guess, parts, parts / values), parts * is_guess
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert found[1].any() == is_guess.any()


def test_a_product_that_fails_leaves_all_of_it_a_guess():
    vector = np.arange(3.0)
    np.testing.assert_array_equal(lanczos.solve(lambda x: x * np.nan, vector), [vector, vector])
    assert not lanczos.solve(lambda x: x, 0 * vector).any()
