"""The plausible range of every parameter that a calibration fits."""

from typing import NamedTuple


class Range(NamedTuple):
    """Where a parameter may go, how it moves, and where random starts put it.

    The optimiser works on asinh(value / unit). That is linear within a unit of zero, so zero can
    be reached, and logarithmic beyond, so a step means the same on any market.
    """

    lower: float
    upper: float
    unit: float
    starts: tuple[float, float]
    power: int = 0
    """Starts are multiplied by the market's volatility to this power."""


RANGES = {
    "sigma": Range(0.01, 5.0, 0.05, (0.35, 1.4), power=1),
    "v0": Range(1e-4, 25.0, 0.002, (0.4, 1.4), power=2),
    "kappa": Range(0.01, 50.0, 0.3, (0.5, 20.0)),
    "theta": Range(1e-4, 25.0, 0.01, (0.15, 1.8), power=2),
    "xi": Range(0.01, 10.0, 0.2, (1.0, 5.0), power=1),
    "rho": Range(-0.99, 0.99, 0.5, (-0.85, -0.2)),
    "jumps.intensity": Range(0.0, 50.0, 0.05, (0.03, 3.0)),
    "jumps.mean": Range(-1.5, 1.0, 0.1, (-2.5, 0.1), power=1),
    "jumps.std": Range(0.005, 1.5, 0.05, (0.1, 1.5), power=1),
    "jumps.p_up": Range(0.0, 1.0, 0.3, (0.1, 0.6)),
    "jumps.mean_up": Range(0.002, 0.6, 0.02, (0.05, 0.3), power=1),
    "jumps.mean_down": Range(0.002, 1.5, 0.02, (0.1, 1.5), power=1),
    "jumps.intensity.initial": Range(0.0, 50.0, 0.05, (0.2, 3.0)),
    "jumps.intensity.kappa": Range(0.01, 50.0, 0.3, (0.7, 10.0)),
    "jumps.intensity.theta": Range(0.0, 50.0, 0.05, (0.1, 3.0)),
    "jumps.intensity.xi": Range(0.0, 10.0, 0.3, (0.2, 2.0)),
    "rate.alpha": Range(0.01, 2.0, 0.1, (0.1, 1.0)),
    "rate.beta": Range(-0.02, 0.12, 0.03, (0.0, 0.06)),
    "rate.sigma": Range(0.0, 0.03, 0.02, (0.005, 0.02)),
    "generator": Range(0.0, 100.0, 0.1, (0.2, 20.0)),
    "switch_jumps": Range(-1.0, 0.7, 0.1, (-0.6, 0.4), power=1),
    "regime": Range(0.0, 1.0, 0.5, (0.0, 1.0)),
}
"""Anything else in a starting model, such as a rate or a dividend, is held as it is."""
