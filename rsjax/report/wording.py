"""A calibration in plain words: how good the fit is, and what its regimes are like."""

import math
import re
from typing import NamedTuple

import numpy as np

from rsjax.calibration import Calibration
from rsjax.models import Levy, Model, NormalInverseGaussian, VarianceGamma
from rsjax.plot.sources import expiries, expiry_name

# The error as a share of the median volatility: at 20%, these are 0.5 and 1.5 points.
CLOSE, ROUGH = 0.025, 0.075
# With this share of prices inside the spread, the quotes can ask for little more.
INSIDE = 0.8

_UNITS = {"year": 1, "month": 1 / 12, "week": 7 / 365, "day": 1 / 365}
_MEANINGS = {
    "sigma": "volatility",
    "v0": "variance today",
    "kappa": "speed of mean reversion",
    "theta": "long-run variance",
    "xi": "volatility of variance",
    "rho": "correlation of price and variance",
    "hurst": "Hurst index of the variance's paths",
    "intensity": "jumps a year",
    "mean": "mean jump in the log price",
    "std": "standard deviation of a jump",
    "p_up": "chance that a jump is up",
    "mean_up": "mean jump up",
    "mean_down": "mean jump down",
    "generator": "switches a year",
    "switch_jumps": "move in the log price at a switch",
    "regime": "probability today",
    "intensity.initial": "jumps a year, today",
    "intensity.kappa": "speed of the intensity's reversion",
    "intensity.theta": "long-run jumps a year",
    "intensity.xi": "volatility of the intensity",
    "rate.r0": "short rate today",
    "rate.alpha": "speed of the rate's reversion",
    "rate.beta": "long-run short rate",
    "rate.sigma": "volatility of the short rate",
}
# A Levy law's names are its own: its theta is not Heston's.
_LAWS: dict[type, dict[str, str]] = {
    VarianceGamma: {
        "sigma": "volatility on the gamma clock",
        "nu": "variance rate of the gamma clock",
        "theta": "drift on the gamma clock",
    },
    NormalInverseGaussian: {
        "alpha": "steepness of the jumps' tails",
        "beta": "skew of the jumps",
        "delta": "scale of the jumps",
    },
}


class Verdict(NamedTuple):
    grade: str
    headline: str
    reason: str


def verdict(fit: Calibration) -> Verdict:
    """Good only if the fit is close and has no warnings."""
    level = 100 * float(np.median(fit.quotes["implied_vol"]))
    share, inside = fit.rmse_vol / level, fit.inside_spread
    reason = (
        f"The model misses the quotes by {fit.rmse_vol:.2f} volatility points (root mean square), "
        f"which is {share:.1%} of their median volatility of {level:.1f}%."
    )
    if inside is not None:
        reason += f" It prices {percent(inside)} of them between the bid and the ask."
    if len(groups := expiries(fit.quotes)) > 1 and share > CLOSE:
        errors = fit.by_expiry()["rmse_vol"]
        worst = expiry_name(groups[errors.argmax()])
        reason += f" The worst expiry is {worst}, with {errors.max():.2f} points."
    close = share <= CLOSE or (inside or 0) >= INSIDE
    if not (close or share <= ROUGH):
        return Verdict("poor", "A poor fit: don't price with this model", reason)
    if not fit.converged:
        return Verdict("poor", "An unfinished fit: the search did not converge", reason)
    if not close:
        return Verdict("fair", "A rough fit: see where it misses before you price with it", reason)
    if fit.warnings:
        return Verdict("fair", "A close fit, with cautions", reason)
    return Verdict("good", "A close fit", reason)


def regime_stories(fit: Calibration) -> list[str]:
    """A few sentences for each regime."""
    model = fit.model
    rates = np.asarray(model.generator) * (1 - np.eye(model.regimes))
    verb = "drifts towards" if model.diffusion.has_state else "is"
    stories = []
    for index, regime in enumerate(fit.regimes().itertuples()):
        story = f"Volatility {verb} {regime.volatility:.1%}"
        if regime.total_volatility > regime.volatility + 5e-4:
            story += f", or {regime.total_volatility:.1%} counting its jumps"
        if not math.isfinite(regime.duration):
            story += ". Once in it, the market never leaves."
        else:
            story += (
                f". It lasts {duration(regime.duration)} on average, and in the long run the "
                f"market spends {percent(regime.long_run_share)} of its time in it. "
            )
            moves = None if model.switch_jumps is None else np.asarray(model.switch_jumps)[index]
            story += _exits(rates[index], moves)
        if regime.today > 0.9995:
            story += " This is today's regime."
        elif regime.today >= 0.0005:
            story += f" It is today's regime with probability {percent(regime.today)}."
        stories.append(story)
    return stories


def _exits(rates: np.ndarray, moves: np.ndarray | None) -> str:
    chances = rates / rates.sum()
    ways = []
    for to in np.flatnonzero(chances >= 0.005):
        odds = f" ({percent(chances[to])} of the time)" if chances[to] < 0.995 else ""
        change = 0.0 if moves is None else math.expm1(moves[to])
        move = f"{'rises' if change > 0 else 'falls'} by {abs(change):.1%}"
        ways.append(f"to regime {to}{odds}, the price {move if abs(change) >= 5e-4 else 'holds'}")
    return f"At a switch {'; '.join(ways)}."


def duration(years: float) -> str:
    """In the largest unit of which it is a whole number, or else of which it is two or more."""
    counts = {unit: years / length for unit, length in _UNITS.items()}
    whole = (unit for unit, count in counts.items() if math.isclose(count, round(count)))
    ample = (unit for unit, count in counts.items() if count >= 2)
    unit = next(whole, None) or next(ample, "hour")
    count = counts.get(unit, 8760 * years)
    text = f"{count:,.0f}" if count >= 10 else f"{count:.2g}"
    return f"{text} {unit}{'' if text == '1' else 's'}"


def percent(share: float) -> str:
    """A share in whole percent, never rounded to all or to nothing."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def meaning(parameter: str, model: Model) -> str:
    """What a name such as "theta[1]" stands for."""
    name, _, place = parameter.rstrip("]").partition("[")
    words = _MEANINGS.get(re.sub(r"^(jumps\.|(first\.|second\.)+)", "", name), "")
    is_diffusions = not name.startswith(("jumps.", "rate.", "generator", "switch_jumps", "regime"))
    own = [x for x in model.diffusion.parts if not type(x).__module__.startswith("rsjax.")]
    if is_diffusions and own:  # A user's theta need not be Heston's.
        words = (
            f"of the diffusion {type(own[0]).__name__}" if len(model.diffusion.parts) == 1 else ""
        )
    if name.startswith("jumps.") and isinstance(model.jumps, Levy):
        law = type(model.jumps)
        words = _LAWS.get(law, {}).get(name.removeprefix("jumps."), f"of the law {law.__name__}")
    regimes = [index.strip() for index in place.replace("][", ",").split(",") if index]
    if words and len(regimes) == 2:
        return f"{words}, from regime {regimes[0]} to {regimes[1]}"
    return f"{words}, regime {regimes[0]}" if words and regimes else words
