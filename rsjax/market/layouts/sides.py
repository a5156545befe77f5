"""Which columns hold the calls' values and which the puts'."""

import re

import numpy as np
import pandas as pd

from rsjax.market.layouts.names import SIDE_WORDS, SIDED_ROLES, SIGNS, find_column, roles_by_name

# A side's name alone, as in the header "Strike, Call, Put", is over its prices.
_ROLE_OF = roles_by_name(*SIDED_ROLES) | {"": "price"}

Side = dict[str, int]


def find_sides(keys: list[str]) -> dict[float, Side]:
    """The column of each role for calls (1) and puts (-1), or for one option a row (0)."""
    found: dict[float, dict[str, list[int]]] = {1.0: {}, -1.0: {}, 0.0: {}}
    for column, key in enumerate(keys):
        # pandas makes a repeated Bid into Bid.1
        bare = key[:-1] if key.endswith("1") and key[:-1] in keys else key
        splits = [("", bare)] if bare else []
        splits += re.findall(f"^({SIDE_WORDS})(.*)", bare) + re.findall("^([cp])(.+)", bare)
        splits += [match[::-1] for match in re.findall(f"(.+?)({SIDE_WORDS})$", bare)]
        if "cbid" in keys:  # Then P_BID is the put's bid, not the price bid.
            splits.reverse()
        for side, name in splits:
            if name in _ROLE_OF and (name or len(side) > 2 or {"c", "p"} <= set(keys)):
                found[SIGNS.get(side, 0.0)].setdefault(name, []).append(column)
                break

    def best(named: dict[str, list[int]], which: int = 0) -> Side:
        ranked = [name for name in reversed(_ROLE_OF) if name in named]
        return {_ROLE_OF[name]: named[name][which] for name in ranked}

    either = found.pop(0.0)
    twice = {name: both for name, both in either.items() if len(both) == 2}
    kind = find_column(keys, "kind")
    if twice and (kind is None or keys.count(keys[kind]) == 2 or f"{keys[kind]}1" in keys):
        return {1.0: best(twice), -1.0: best(twice, 1)}
    sided = {sign: best(named) for sign, named in found.items() if named}
    has_quotes = "bid" in best(either) or kind is not None
    return {0.0: best(either)} if either and (has_quotes or not sided) else sided


def trend_with_strike(options: pd.DataFrame, value: pd.Series) -> float:
    """From -1 if a value always falls with the strike at each expiry, to 1 if it always rises."""
    terms = [name for name in ("expiry", "maturity") if name in options]
    if "strike" not in options:
        return 0.0
    ordered = options.assign(value=value, one=1).sort_values("strike")
    steps = np.sign(ordered.groupby([*terms, "one"], dropna=False)["value"].diff())
    return float(steps.sum() / max(steps.abs().sum(), 1))


def are_swapped(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    """Whether the prices show the puts to be on the left."""
    column = "ask" if "ask" in left else "price"
    if column not in left or column not in right:
        return False
    return trend_with_strike(left, left[column] - right[column]) > 0.5
