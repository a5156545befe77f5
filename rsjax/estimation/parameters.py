"""The parameters of a model of returns, and what they come to in moments and switching rates."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.linalg import expm, logm

from rsjax._core.checks import AccuracyWarning


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parameters(Mapping[str, np.ndarray]):
    """Values per period with one entry per regime, by attribute or by key.

    `transition[i, j]` is the probability that regime j follows regime i. Without jumps, the
    jumps' attributes are None and their keys are absent.
    """

    mu: Any
    sigma: Any
    transition: Any
    intensity: Any = None
    jump_mean: Any = None
    jump_std: Any = None

    def __getitem__(self, name: str) -> np.ndarray:
        if vars(self).get(name) is None:
            raise KeyError(name)
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, value in vars(self).items() if value is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def moments(parameters: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of one period's return in each regime, jumps included."""
    intensity, mean, std = (parameters.get(k, 0.0) for k in ("intensity", "jump_mean", "jump_std"))
    variance = parameters["sigma"] ** 2 + intensity * (mean**2 + std**2)
    return parameters["mu"] + intensity * mean, variance


def generator_of(transition: np.ndarray) -> np.ndarray:
    """Switching rates per period whose exponential is the transition matrix, or is near it.

    Not every matrix has such rates. The candidates, from Israel, Rosenthal and Wei (2001), are
    the matrix logarithm without its negative rates, and the rates of at most one switch a period.
    """
    off_diagonal = 1 - np.eye(len(transition))
    leaving = np.clip((transition * off_diagonal).sum(axis=1, keepdims=True), 1e-300, 1 - 1e-9)
    candidates = [transition * -np.log1p(-leaving) / leaving]
    eigenvalues = np.linalg.eigvals(transition)
    if np.all((eigenvalues.real > 1e-9) | (np.abs(eigenvalues.imag) > 1e-9)):
        with warnings.catch_warnings(action="ignore"):  # Its accuracy is measured below.
            candidates.append(logm(transition).real)

    rates = [np.maximum(candidate, 0) * off_diagonal for candidate in candidates]
    generators = [matrix - np.diag(matrix.sum(axis=1)) for matrix in rates]
    misses = [np.abs(expm(generator) - transition).max() for generator in generators]
    if min(misses) > 0.01:
        warnings.warn(
            "no continuous-time chain has the fitted transition matrix; the model's chain misses "
            f"a probability by {min(misses):.2g}. Regimes this short-lived may be noise.",
            AccuracyWarning,
            stacklevel=3,
        )
    return generators[int(np.argmin(misses))]
