"""The unconstrained coordinates in which the likelihood is maximised, and the starting points.

Returns are standardised first, so everything here is of order one. Each bound is a turning point
of its map (a square or a cosh) and not an asymptote: a maximum on the bound is then an ordinary
maximum in the coordinates, which is reached as fast as any other.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax.estimation.parameters import Parameters

MAX_INTENSITY = 10.0
"""Jumps per period. Beyond this they cannot be told from the diffusion."""

# Keeps every regime reachable and every logarithm finite.
_NEVER = 1e-12


@dataclass(frozen=True)
class Layout:
    """The order of the coordinates: a row of one per regime for each part, then the switches."""

    regimes: int
    jumps: bool

    @property
    def rows(self) -> int:
        return 5 if self.jumps else 2

    @property
    def size(self) -> int:
        return self.regimes * (self.rows + self.regimes - 1)

    def process(self, x: Array, floor: Array | float) -> Parameters:
        """The parameters at `x`, with sigma at `floor` or above."""
        n = self.regimes
        rows = x[: self.rows * n].reshape(self.rows, n)
        # Entry (i, j) reads its coordinate from x; the diagonal's is never used.
        position = np.cumsum(1 - np.eye(n, dtype=int)).reshape(n, n) + self.rows * n - 1
        odds = jnp.where(np.eye(n, dtype=bool), 1, x[position] ** 2 + _NEVER)
        process = Parameters(rows[0], floor * jnp.cosh(rows[1]), odds / odds.sum(1, keepdims=True))
        if not self.jumps:
            return process
        intensity = MAX_INTENSITY * jnp.sin(rows[2]) ** 2 + _NEVER
        return replace(process, intensity=intensity, jump_mean=rows[3], jump_std=jnp.abs(rows[4]))

    def directions(self, shared_jumps: bool) -> np.ndarray:
        """The directions that a model may move in, as columns: one per free parameter."""
        n, directions = self.regimes, np.eye(self.size)
        if not shared_jumps:
            return directions
        tied = directions[:, 2 * n : 5 * n].reshape(self.size, 3, n).sum(axis=2)
        return np.hstack([directions[:, : 2 * n], tied, directions[:, 5 * n :]])

    def spread(self, shared_jumps: bool) -> np.ndarray:
        """A rough inverse Hessian of the mean log-likelihood, confined to `directions`."""
        n = self.regimes
        rows = np.repeat([0.5, 0.5, 0.1, 2.0, 2.0][: self.rows], n)
        directions = self.directions(shared_jumps)
        scaled = np.sqrt(n * np.r_[rows, np.full(n * (n - 1), 0.25)])[:, None] * directions
        return scaled @ scaled.T

    def starts(self, count: int, floor: float, shared_jumps: bool, seed: int) -> np.ndarray:
        """Random points, from rare large jumps to frequent small ones and slow to fast regimes.

        Half are like most markets. The others range widely, to find a regime of stale prices, of
        a few crashes, or of a different mean.
        """
        random, n = np.random.default_rng(seed), self.regimes
        wide = np.arange(count)[:, None] % 2 == 1

        def log_uniform(low: float, high: float, columns: int) -> np.ndarray:
            # One draw from each stratum, so that even a few starts cover the range.
            strata = [
                random.permutation((count + 1) // 2).repeat(2)[:count] for _ in range(columns)
            ]
            shares = np.reshape(strata, (columns, count)).T + random.random((count, columns))
            return low * (high / low) ** (shares / ((count + 1) // 2))

        middle = np.where(wide, log_uniform(0.2, 3, 1), 1.0) if n > 1 else 1.0
        ratio = np.where(wide, np.maximum(middle, 1 / middle), log_uniform(1.3, 2.2, 1))
        total = (
            middle * ratio ** (np.linspace(-1, 1, n) if n > 1 else 0.0) * log_uniform(0.8, 1.2, n)
        )
        sigma, jumps = total, []
        if self.jumps:
            columns = 1 if shared_jumps else n
            intensity = log_uniform(0.01, 3.0, columns)
            share = random.uniform(0.1, 0.9, (count, columns))  # of the variance, due to jumps
            jump_std = total[:, :columns] * np.sqrt(share / intensity)
            sigma = np.sqrt(total**2 - intensity * jump_std**2)
            jump_mean = jump_std * random.normal(-0.1, np.where(wide, 1.0, 0.3), (count, columns))
            angle = np.arcsin(np.sqrt(intensity / MAX_INTENSITY))
            jumps = [np.broadcast_to(row, (count, n)) for row in (angle, jump_mean, jump_std)]
        mu = random.normal(0, np.where(wide, 0.7 * total, 0.1))
        height = np.arccosh(np.maximum(sigma / floor, 1.2))
        odds = np.where(wide, log_uniform(0.005, 2, n * (n - 1)), log_uniform(0.005, 0.2, 1))
        switches = np.sqrt(odds / n)
        return np.hstack([mu, height, *jumps, switches])
