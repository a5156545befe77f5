"""The options of `rsjax calibrate` that shape the fit: the fields of `Settings`."""

from typing import Any

from rsjax.cli.arguments import Option, Words, pairs
from rsjax.tables.tenors import tenor_parts


def years(flag: str, text: str) -> float:
    if not (parts := tenor_parts(text.strip()) or tenor_parts(f"{text.strip()}y")):
        raise ValueError(f"{flag} is {text!r}, but must be years, or a time such as 7d, 2w or 3m")
    # The last bit of this is in the fingerprint of a saved batch, so the order of rounding stays.
    return sum(count * (units / year) for count, units, year in parts)


def _fixed(name: str, text: str) -> tuple[str, Any]:
    """`kappa=2`, or with one for each regime, `sigma=0.1,0.3`."""
    values = [float(word) for word in text.strip("[] ").split(",")]
    return name, values if len(values) > 1 else values[0]


def _bounded(name: str, text: str) -> tuple[str, Any]:
    """`rho=-0.9:0`, where either end may be left out."""
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return name, (low, high)


FIT = (
    Option(
        "--leverage", str, "KIND", "Add a leverage function: of time, or local for the whole smile."
    ),
    Option("--regimes", int, "N", "For rs- models: 2 by default, at most 8."),
    Option(
        "--no-switch-jumps",
        bool,
        None,
        "The price does not jump when the regime changes.",
        lambda flag, given: not given,
        to="switch_jumps",
    ),
    Option(
        "--fit-regime", bool, None, "Fit the probabilities of today's regime, not just pick one."
    ),
    Option("--weights", str, "KIND", "equal (the default), spread or vega."),
    Option("--loss", str, "KIND", "squared (the default), or the robust huber or cauchy."),
    Option("--loss-scale", float, "POINTS", "Where a robust loss gives way; 0.5 by default."),
    Option("--min-maturity", str, "TIME", "The shortest to keep: years, or 7d, 2w, 3m.", years),
    Option("--max-maturity", str, "TIME", "The longest to keep.", years),
    Option("--min-delta", float, "DELTA", "0.02 keeps the quotes between 2 and 98 delta."),
    Option("--max-delta", float, "DELTA", "Of the option out of the money at each strike."),
    Option(
        "--fix",
        Words,
        "NAME=VALUE...",
        "Hold parameters: kappa=2, 'sigma[0]=0.1'.",
        pairs(_fixed, "NAME=VALUE, such as kappa=2"),
    ),
    Option(
        "--bounds",
        Words,
        "NAME=LOW:HIGH...",
        "Bound parameters: rho=-0.9:0, xi=:2.",
        pairs(_bounded, "NAME=LOW:HIGH, such as rho=-0.9:0"),
    ),
    Option("--penalty", float, "COST", "The cost of moving from --start, or from the date before."),
    Option("--starts", int, "N", "How many starts to try."),
    Option("--holdout", float, "SHARE", "The share left out of a second fit; 0.2 by default."),
    Option("--seed", int, "N", "Of the starts; 0 by default."),
)
