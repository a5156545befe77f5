"""Lanczos' (1950) method, for a symmetric matrix that should be near the identity.

It takes the steps of conjugate gradients, but also finds where the matrix is not positive.
"""

from collections.abc import Callable

import numpy as np

_TOLERANCE, _MOST_STEPS = 1e-3, 100
_LEAST_EIGENVALUE = 0.01


def solve(product: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> np.ndarray:
    """Two rows: the x with product(x) = vector, and the part of x that is only a guess.

    An eigenvalue that is negative or nearly zero is taken as 1, and its part of x is that guess.
    """
    basis, images, rest = np.zeros((0, vector.size)), [], vector
    size = np.linalg.norm(vector)
    for _ in range(_MOST_STEPS if 0 < size < np.inf else 0):
        basis = np.vstack([basis, rest / np.linalg.norm(rest)])
        images.append(rest := product(basis[-1]))
        if not np.isfinite(rest).all():
            break
        for _ in range(2):  # Once leaves too much rounding.
            rest = rest - (basis @ rest) @ basis
        values, vectors = np.linalg.eigh(basis @ np.transpose(images))
        is_guess = values < _LEAST_EIGENVALUE
        parts = size * vectors[0] * vectors / np.where(is_guess, 1, values)
        rows = np.stack([parts.sum(axis=1), parts @ is_guess])
        if np.linalg.norm(rest) * np.abs(rows[:, -1]).sum() <= _TOLERANCE * size:
            return rows @ basis
    return np.stack([vector, vector])
