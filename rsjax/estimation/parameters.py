"""The parameters of a model of returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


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
