"""The options of `rsjax calibrate` that shape the fit, and the reading of their values."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.tables.tenors import tenor_parts


def _option(flag: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, show_default=False)


_MODELS = (
    "black-scholes, merton, kou, vg, nig, heston or bates; any of them with rs- in front; or "
    "rs-hybrid. Several give a comparison. The default is rs-merton."
)

Models = Annotated[list[str] | None, _option("--model", _MODELS, "NAME...")]
Leverage = Annotated[
    str | None,
    _option(
        "--leverage", "Add a leverage function: of time, or local for the whole smile.", "KIND"
    ),
]
Regimes = Annotated[
    int | None, _option("--regimes", "For rs- models: 2 by default, at most 8.", "N")
]
NoSwitchJumps = Annotated[
    bool, _option("--no-switch-jumps", "The price does not jump when the regime changes.")
]
FitRegime = Annotated[
    bool, _option("--fit-regime", "Fit the probabilities of today's regime, not just pick one.")
]
Weights = Annotated[str, _option("--weights", "equal (the default), spread or vega.", "KIND")]
Loss = Annotated[
    str, _option("--loss", "squared (the default), or the robust huber or cauchy.", "KIND")
]
LossScale = Annotated[
    float, _option("--loss-scale", "Where a robust loss gives way; 0.5 by default.", "POINTS")
]
MinMaturity = Annotated[
    str | None, _option("--min-maturity", "The shortest to keep: years, or 7d, 2w, 3m.", "TIME")
]
MaxMaturity = Annotated[str | None, _option("--max-maturity", "The longest to keep.", "TIME")]
MinDelta = Annotated[
    float | None, _option("--min-delta", "0.02 keeps the quotes between 2 and 98 delta.", "DELTA")
]
MaxDelta = Annotated[
    float | None, _option("--max-delta", "Of the option out of the money at each strike.", "DELTA")
]
Fix = Annotated[
    list[str] | None, _option("--fix", "Hold parameters: kappa=2, 'sigma[0]=0.1'.", "NAME=VALUE...")
]
Bounds = Annotated[
    list[str] | None,
    _option("--bounds", "Bound parameters: rho=-0.9:0, xi=:2.", "NAME=LOW:HIGH..."),
]
Start = Annotated[
    Path | None, _option("--start", "A model to start from, such as yesterday's.", "MODEL.json")
]
Penalty = Annotated[
    float, _option("--penalty", "The cost of moving from --start, or from the date before.", "COST")
]
Starts = Annotated[int | None, _option("--starts", "How many starts to try.", "N")]
Holdout = Annotated[
    float, _option("--holdout", "The share left out of a second fit; 0.2 by default.", "SHARE")
]
Seed = Annotated[int, _option("--seed", "Of the starts; 0 by default.", "N")]


def model_names(words: list[str] | None) -> list[str]:
    """The names after --model, which commas may also separate."""
    return [name for word in words or [] for name in re.split(r"[,\s]+", word.strip(", "))]


def years(flag: str, text: str | None) -> float | None:
    if text is None:
        return None
    if not (parts := tenor_parts(text.strip()) or tenor_parts(f"{text.strip()}y")):
        raise ValueError(f"{flag} is {text!r}, but must be years, or a time such as 7d, 2w or 3m")
    # The last bit of this is in the fingerprint of a saved batch, so the order of rounding stays.
    return sum(count * (units / year) for count, units, year in parts)


def fixed_values(pairs: list[str] | None) -> dict[str, Any]:
    """`kappa=2`, or with one for each regime, `sigma=0.1,0.3`."""
    fix: dict[str, Any] = {}
    for pair in pairs or []:
        name, _, text = pair.partition("=")
        try:
            values = [float(word) for word in text.strip("[] ").split(",")]
        except ValueError:
            rule = "NAME=VALUE, such as kappa=2"
            raise ValueError(f"--fix is {pair!r}, but must be {rule}") from None
        fix[name] = values if len(values) > 1 else values[0]
    return fix


def bound_pairs(pairs: list[str] | None) -> dict[str, Any]:
    """`rho=-0.9:0`, where either end may be left out."""
    bounds = {}
    for pair in pairs or []:
        name, _, text = pair.partition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in text.split(":"))
        except ValueError:
            rule = "NAME=LOW:HIGH, such as rho=-0.9:0"
            raise ValueError(f"--bounds is {pair!r}, but must be {rule}") from None
        bounds[name] = low, high
    return bounds
