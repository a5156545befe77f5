"""Implied volatilities to draw, from a model or from quotes."""

from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import Numbers, number
from rsjax.execution.compiling import jit
from rsjax.models import Model
from rsjax.plot.style import tenor
from rsjax.pricing.volatility import model_vol
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow

# Every plot prices this many strikes at a time, so that they all share one compiled program.
POINTS = 64

_forwards, _escrow = jit(forwards), jit(escrow)


def positive(name: str, values: Numbers) -> np.ndarray:
    """One positive number or a list of them, as a list."""
    array = np.ravel(np.asarray(number(name, values, above=0), dtype=float))
    if not array.size:
        raise ValueError(f"{name} must have at least one number, got none")
    return array


def any_spot(model: Model) -> float:
    """A spot of 1, for a model whose volatilities are the same at every spot."""
    for feature in {"local leverage", "cash dividends"}.intersection(model._features):
        raise ValueError(
            f"with {feature}, volatilities depend on the spot: give `smile` a spot, or draw a fit"
        )
    return 1.0


def forward(model: Model, maturity: float, spot: float) -> float:
    market = _forwards(model, np.asarray(maturity))
    today, later = np.asarray(_escrow(model, np.array([0, maturity]), np.asarray(maturity)))
    return (spot - today) * np.exp(float(market.prepaid) - float(market.bond)) + later


def model_vols(model: Model, maturity: float, strikes: Any, spot: float) -> np.ndarray:
    """Implied volatilities at one maturity; NaN where the price is too small to tell one."""
    blocks = np.pad(strikes, (0, -len(strikes) % POINTS), "edge").reshape(-1, POINTS)
    return np.hstack([model_vol(model, block, maturity, spot) for block in blocks])[: len(strikes)]


def usual_strikes(model: Model, maturity: float, spot: float) -> np.ndarray:
    """From 2.5 standard deviations below the forward to 2 above."""
    centre = forward(model, maturity, spot)
    (level,) = np.nan_to_num(model_vols(model, maturity, [centre], spot), nan=0.2)
    return centre * np.exp(min(level * np.sqrt(maturity), 0.6) * np.linspace(-2.5, 2, POINTS))


def smiles(source: Any, maturities: Numbers, usual: np.ndarray, ratios: Any) -> list[pd.DataFrame]:
    """Each expiry's volatilities, by the `ratio` of strike to forward.

    A model's are at these `ratios`, and at its `maturities` or else the `usual` ones.
    """
    if not isinstance(source, Model):
        reject_for_quotes(maturities=maturities)
        quotes = quotes_of(source)
        return expiries(quotes.assign(ratio=quotes["strike"] / quotes["forward"]))
    spot, found = any_spot(source), []
    for time in usual if maturities is None else np.unique(positive("maturities", maturities)):
        vols = model_vols(source, time, ratios * forward(source, time, spot), spot)
        found.append(pd.DataFrame({"maturity": time, "ratio": ratios, "model_vol": vols}))
    return found


def reject_for_quotes(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} applies only to a Model, since quotes have their own")


def quotes_of(source: Any, *, fitted: bool = False) -> pd.DataFrame:
    """The table of a chain or a calibration. A table with the same columns serves too."""
    quotes = getattr(source, "quotes", source)
    needed = ["maturity", "strike", "forward", "implied_vol", *["model_vol"] * fitted]
    wanted = "a Calibration" if fitted else "a Model, a Chain or a Calibration"
    if not isinstance(quotes, pd.DataFrame):
        raise ValueError(f"source must be {wanted}, got a {type(source).__name__}")
    if missing := [column for column in needed if column not in quotes]:
        raise ValueError(f"source must be {wanted}, but its quotes lack {', '.join(missing)}")
    if quotes.empty:
        raise ValueError("source has no quotes")
    return quotes


def expiries(quotes: pd.DataFrame) -> list[pd.DataFrame]:
    """The quotes of each maturity, in order of strike."""
    return [rows for _, rows in quotes.sort_values("strike", kind="stable").groupby("maturity")]


def expiry_name(rows: pd.DataFrame) -> str:
    """Such as "2022-09-30 (112d)", or "112d" where there is no date."""
    date = rows["expiry"].iloc[0] if "expiry" in rows else ""
    length = tenor(rows["maturity"].iloc[0])
    return f"{date} ({length})" if isinstance(date, str) and date else length
