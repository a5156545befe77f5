"""The pages of a profit explained and of a back-test."""

import numpy as np
import pandas as pd

from rsjax.hedging.backtest import Backtest
from rsjax.hedging.explain import CAUSES
from rsjax.hedging.rules import RULES
from rsjax.plot import style
from rsjax.report.page import default_style, figure, image, render
from rsjax.report.risk import MOST_TRADES, amounts

_MEANINGS = {
    "time": "the days pass, under the first model and at the first spot",
    "spot": "the spot moves, each quote keeps its volatility, and trades fix at the real closes",
    "volatility": "each quote takes its later volatility",
    "rates": "the later discounts, forwards and dividends",
    "model": "what the later fit changed that those moves did not call for",
    "unexplained": "fitting again with no move, but without the quotes that are gone",
    "total": "the change in value, and the cash that was paid",
}


@default_style
def render_explained(rows: pd.DataFrame) -> str:
    totals, drawing = rows[[*CAUSES, "total"]].sum(), figure(6.2, 2.8)
    ax = style.axes(drawing.subplots(), "", "profit")
    steps = totals.to_numpy()
    bottoms = np.append(np.cumsum(steps[:-1]) - steps[:-1], 0)
    colours = [style.COLOURS[int(x < 0)] for x in steps[:-1]]
    ax.bar(totals.index, steps, bottom=bottoms, color=[*colours, style.INK])
    ax.yaxis.set_major_formatter("{x:,.10g}")
    largest = rows["total"].abs().sort_values(ascending=False, kind="stable").index[:MOST_TRADES]
    first = list(rows).index("contract")
    return render(
        "explain.html",
        **rows.attrs["explained"],
        totals=totals,
        gross=rows[list(totals.index)].abs().sum(),
        meanings=_MEANINGS,
        chart=image(drawing, "The profit by cause"),
        count=len(rows),
        trades=rows.loc[sorted(largest)],
        terms=[
            *rows.columns[: first + 1],
            *rows.columns.intersection(["kind", "strike", "maturity"]),
        ],
        write=amounts(rows[list(totals.index)].to_numpy().ravel()),
    )


@default_style
def render_backtest(found: Backtest) -> str:
    errors, drawing = found.errors, figure(6.6, 3.4)
    ax = style.axes(drawing.subplots(), "", "squared errors so far, over all of Black's")
    squares = (errors[list(RULES)] ** 2).groupby(errors["date"]).sum().cumsum()
    for (rule, label), colour in zip(RULES.items(), (style.INK, *style.COLOURS), strict=False):
        ax.plot(squares.index, squares[rule] / squares["black"].iloc[-1], color=colour, label=label)
    style.legend(ax)
    drawing.autofmt_xdate()

    def shares(by: pd.Series) -> pd.DataFrame:
        variance = errors[list(RULES)].groupby(by).var(ddof=0)
        return variance.drop(columns="black").div(variance["black"], axis=0)

    quarters = pd.PeriodIndex(errors["date"], freq="Q").astype(str)
    splits = {"quarter": shares(pd.Series(quarters, name="quarter"))}
    if "maturity" in errors:
        splits["maturity"] = shares(errors["maturity"].map(style.tenor)).loc[
            errors["maturity"].map(style.tenor).unique()
        ]
    if found.fits["regime"].nunique() > 1:
        splits["regime"] = shares(errors["date"].map(found.fits["regime"]).rename("regime"))
    return render(
        "backtest.html",
        found=found,
        rules=RULES,
        chart=image(drawing, "Each rule's squared errors over time"),
        splits=splits,
        changes=int((found.fits["regime"].diff().fillna(0) != 0).sum()),
    )
