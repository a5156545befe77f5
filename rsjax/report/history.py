"""The report of a fit to a price history."""

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from rsjax import plot
from rsjax.estimation import ReturnsComparison, ReturnsFit
from rsjax.estimation.comparison import verdict
from rsjax.estimation.result import describe, written_forecast, written_regimes, written_table
from rsjax.plot import style
from rsjax.report.page import default_style, figure, image, render

_MEANINGS = {
    "rs": "regimes without jumps",
    "lnj": "jumps without regimes",
    "rsj1": "regimes that share their jumps",
    "rsj2": "regimes with jumps of their own",
}
_DRAWN_AS_LINES = 5_000


@default_style
def history_report(fits: ReturnsComparison) -> str:
    """A page on the fit with the lowest BIC and, if there are others, on how they compare."""
    fit = fits.best
    criteria = fits.criteria().map("{:,.2f}".format)
    criteria = criteria.set_axis(["parameters", "log-likelihood", "AIC", "BIC"], axis=1)
    criteria["parameters"] = [each.free_parameters for each in fits.values()]
    criteria.insert(0, "meaning", [_MEANINGS[name] for name in fits])
    return render(
        "history.html",
        fit=fit,
        meaning=_MEANINGS[fit.model],
        data=describe(fit),
        today=int(fit.probabilities.argmax()),
        picture=_picture(fit),
        regimes=written_regimes(fit),
        forecast=written_forecast(fit),
        estimates={name: written_table(fits[name]) for name in fits},
        criteria=criteria,
        verdict=verdict(fits),
        notes=fits.notes,
    )


def _picture(fit: ReturnsFit) -> Markup:
    """The price over its likeliest regimes, then the returns and the regimes' probabilities."""
    drawing = figure(10.5, 6.6)
    top, middle, bottom = drawing.subplots(3, sharex=True, height_ratios=[3, 1.2, 1.2])
    plot.regimes(fit, ax=bottom)
    heavy = fit.observations > _DRAWN_AS_LINES  # Keeps the page small.
    for layer in bottom.collections:
        layer.set_rasterized(heavy)
    for ax, series, label in ((top, fit.prices, "price"), (middle, fit.returns, "log return")):
        style.axes(ax, "", label)
        ax.plot(series.index, series, color=style.INK, linewidth=0.7, rasterized=heavy)
        _shade(ax, fit)
    if fit.prices.max() > 5 * fit.prices.min():
        is_wide = fit.prices.max() > 500 * fit.prices.min()
        top.set_yscale("log")
        top.yaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
        top.yaxis.set_major_formatter("{x:,g}")
        top.yaxis.set_minor_formatter("")
    style.in_percent(middle.yaxis)
    return image(drawing, "The price and its returns, shaded by the likeliest regime")


def _shade(ax: Axes, fit: ReturnsFit) -> None:
    """A band of colour for each spell in a regime."""
    if fit.regimes == 1:
        return
    smoothed = fit.smoothed
    x = np.asarray(ax.convert_xunits(smoothed.index.to_numpy()), dtype=float)
    likeliest = smoothed.to_numpy().argmax(axis=1)
    firsts = np.flatnonzero(np.diff(likeliest, prepend=-1))
    # A return belongs to the period that ends on its date.
    edges = np.r_[x[np.maximum(firsts - 1, 0)], x[-1]]
    for regime in range(fit.regimes):
        spells = np.c_[edges[:-1], np.diff(edges)][likeliest[firsts] == regime]
        ax.broken_barh(
            spells.tolist(),
            (0, 1),
            transform=ax.get_xaxis_transform(),
            color=style.regime_colour(regime),
            alpha=0.25 if regime else 0.08,
            linewidth=0,
            rasterized=len(firsts) > 500,
        )
