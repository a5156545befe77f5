"""The page of a book's risk."""

import math
from collections import Counter
from typing import Any, NamedTuple

import pandas as pd
from markupsafe import Markup

from rsjax import plot
from rsjax.book.quote_risk import vega_buckets
from rsjax.book.scenarios import State, switch_move, todays_regime
from rsjax.book.trades import Trade
from rsjax.greeks.table import GREEKS, By, quoted_moves
from rsjax.hedging.risk import BookRisk
from rsjax.plot import style
from rsjax.report import wording
from rsjax.report.page import MISSING, default_style, figure, image, render

# Past this number, only the trades of the largest value are listed.
MOST_TRADES = 1000
_POINT = 0.01
_MOST_LISTED_DATES = 4


class Ladder(NamedTuple):
    """The profits over the moves of the spot, in one state of the market."""

    group: str
    name: str
    rows: pd.DataFrame


@default_style
def render_risk(risk: BookRisk) -> str:
    """One self-contained HTML page."""
    ladders, buckets = _ladders(risk), vega_buckets(risk.quotes) * _POINT
    worst = min(ladders, key=lambda ladder: ladder.rows["profit"].min())
    groups = dict.fromkeys(ladder.group for ladder in ladders[1:]) or {"Spot": None}
    largest = risk.trades["value"].abs().sort_values(ascending=False, kind="stable")
    listed = sorted(largest.index[:MOST_TRADES])
    drawing = figure(6.2, min(max(1.4 + 0.26 * len(buckets), 3), 6))
    plot.quote_risk(risk.quotes, ax=drawing.subplots())
    return render(
        "risk.html",
        about=risk.fit,
        risk=risk,
        fit=risk.fit,
        verdict=wording.verdict(risk.fit),
        totals=_totals(risk),
        buckets=buckets,
        heat_map=image(drawing, "Vega by expiry and delta"),
        ladders=ladders,
        worst=(worst.name, worst.rows.sort_values("profit").iloc[0]),
        charts=[_chart(group, ladders) for group in groups],
        labels=list(risk.book.labels),
        trades=risk.trades.iloc[listed],
        terms=[_terms(risk.book.trades[row]) for row in listed],
        tickets=[] if risk.hedge is None else list(map(_terms, risk.hedge.instruments.trades)),
        amounts=amounts,
        move=_move,
    )


def _totals(risk: BookRisk) -> dict[str, dict[str, Any]]:
    """Each total, with a move of the market and the `size` by which it makes that move's profit."""
    spot = risk.fit.chain.spot
    moves = {name: _taylor_term(by, spot) for name, by in GREEKS.items()}
    step, rise = moves["delta"]
    moves |= {
        "value": (math.nan, ""),
        "sticky_strike_delta": (step, f"{rise}, and each quote keeps its volatility"),
        "hedge_delta": (step, f"{rise}, and each quote's volatility moves with it"),
        "quote_vega": (_POINT, "every quote rises a point, and is fitted again"),
    }
    totals = {}
    for key, figures in risk.table().iterrows():
        name = f"model {key}" if key in ("delta", "vega") else key.replace("_", " ")
        totals[key] = {"name": name, "size": moves[key][0], "move": moves[key][1], **figures}
    return totals


def _taylor_term(by: By, spot: float) -> tuple[float, str]:
    """The factor of a derivative in the Taylor series of the profit, and its move in words."""
    counts, moves = Counter(by), quoted_moves(spot)._asdict()
    size = math.prod(moves[shift][0] ** n / math.factorial(n) for shift, n in counts.items())
    words = " and ".join(moves[shift][1] for shift in counts)
    lower = [name for name, own in GREEKS.items() if Counter(own) < counts]
    return size, f"{words}, beyond {' and '.join(lower)}" if lower else words


def _ladders(risk: BookRisk) -> list[Ladder]:
    """Today's comes first."""
    model, ladders = risk.fit.model, []
    for _, rows in risk.scenarios.groupby(list(State._fields), sort=False, dropna=False):
        regime, horizon, vol_move = (rows[name].iloc[0] for name in State._fields)
        if vol_move:
            group, name = "Volatility", f"Volatility {100 * vol_move:+g} points"
        elif horizon:
            group, name = "Time", f"After {wording.duration(horizon)}"
        elif not pd.isna(regime) and regime != todays_regime(model):
            jump = switch_move(model, int(regime)) - 1
            further = f", with its jump of {jump:+.1%}" if abs(jump) >= 5e-4 else ""
            group, name = "Regime", f"Switch to regime {regime}{further}"
        else:
            group, name = "Spot", "Today"
        ladders.append(Ladder(group, name, rows))
    return ladders


def _chart(group: str, ladders: list[Ladder]) -> Markup:
    drawing = figure(4.2, 3.1)
    ax = style.axes(drawing.subplots(), "move of the spot", "profit")
    ax.axhline(0, color=style.SPREAD, linewidth=1)
    drawn = [ladders[0], *(ladder for ladder in ladders[1:] if ladder.group == group)]
    for index, (_, name, rows) in enumerate(drawn):
        colour = style.regime_colour(index - 1) if index else style.INK
        look: Any = {"color": colour, "label": name.partition(",")[0], "markersize": 3}
        ax.plot(rows["spot_move"], rows["profit"], "o-", **look)
    style.in_percent(ax.xaxis)
    ax.yaxis.set_major_formatter("{x:,.10g}")
    style.legend(ax)
    return image(drawing, f"Profit against the spot, by {group.lower()}")


def _terms(trade: Trade) -> str:
    """As in "put, strike 100, 6 months, barrier 80, down-and-out"."""
    words = []
    for name in sorted(trade.terms, key=lambda x: (x != "kind", x != "strike", x != "maturity")):
        value, label = trade.terms[name], name.replace("_", " ")
        if name == "maturity":
            words.append(style.tenor(value) if value else "expiring")
        elif isinstance(value, str | bool):
            words += [value if isinstance(value, str) else label] if value else []
        elif isinstance(value, int):
            words.append(f"{value} {label}")
        elif isinstance(value, tuple):
            listed = " ".join(f"{x:.6g}" for x in value)
            is_short = len(value) <= _MOST_LISTED_DATES
            words.append(f"{label} {listed}" if is_short else f"{len(value)} {label}")
        elif isinstance(value, float):
            words.append(f"{label} {value:,.7g}")
    return ", ".join(words)


def amounts(values: Any, digits: int = 4) -> Any:
    """A function that writes numbers with the decimals that suit the largest of `values`."""
    sizes = [abs(x) for x in pd.Series(values, dtype=float) if math.isfinite(x)]
    decimals = min(max(digits - 1 - math.floor(math.log10(max(sizes, default=0) or 1)), 0), 8)
    return lambda x: f"{x:z,.{decimals}f}" if math.isfinite(x) else MISSING


def _move(share: float) -> str:
    return f"{round(100 * share, 6):+g}%" if share else "0"
