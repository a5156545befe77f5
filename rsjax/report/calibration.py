"""The page that says whether to believe a calibration."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rsjax import plot
from rsjax.calibration import Calibration, ModelComparison
from rsjax.plot import sources, style
from rsjax.report import wording
from rsjax.report.page import default_style, figure, image, render

# Smiles past the first number are folded away, and past the second left out.
SMILES_IN_VIEW, MOST_SMILES = 12, 100
_WITHOUT: Any = {"color": style.COLOURS[1], "linewidth": 1}


@default_style
def render_report(fit: Calibration, comparison: ModelComparison | None = None) -> str:
    """One self-contained HTML page on `fit`, with the other models of `comparison` beside it."""
    by_expiry = fit.by_expiry()
    others = comparison if comparison is not None and len(comparison.fits) > 1 else None
    switching, leverage = fit.model.regimes > 1, fit.model.leverage
    is_local = leverage is not None and leverage.kind == "local"
    chain = fit.model._with(leverage=None) if is_local else fit.model
    return render(
        "calibration.html",
        about=fit,
        fit=fit,
        chain=fit.chain,
        wording=wording,
        verdict=wording.verdict(fit),
        by_expiry=by_expiry,
        smiles=_smiles(fit, by_expiry),
        has_spread=fit.inside_spread is not None,
        errors=_error_map(fit, len(by_expiry)),
        term_structure=_picture("Volatility at the forward by maturity", plot.term_structure, fit),
        surface=_surface(fit),
        stories=wording.regime_stories(fit) if switching else [],
        colour=style.regime_colour,
        forecast=switching and _picture("The chance of each regime", plot.regimes, chain),
        leverage=leverage,
        leverage_pictures=_leverage(fit, by_expiry),
        comparison=others and others.table(),
        rivals=others and _picture("Each model's error by maturity", _errors_by_model, others),
    )


def _picture(alt: str, draw: Callable[..., Any], source: Any, **options: Any) -> Markup:
    drawing = figure(6.2, 3.4, margins=(0.75, 0.52, 0.25, 0.25))
    draw(source, ax=drawing.subplots(), **options)
    return image(drawing, alt)


def _leverage(fit: Calibration, by_expiry: pd.DataFrame) -> list[Markup]:
    if fit.model.leverage is None:
        return []
    pictures = [_picture("The leverage function", plot.leverage, fit)]
    if fit.model.leverage.kind == "local":
        times = by_expiry["maturity"].to_numpy()[style.spread_out(len(by_expiry), 4)]
        pictures.append(
            _picture("The leverage function at a few expiries", plot.leverage, fit, times=times)
        )
    return pictures


def _surface(fit: Calibration) -> Markup | None:
    try:
        return _picture("The fitted volatility surface", plot.surface, fit)
    except ValueError:  # One expiry, or one strike at each, makes no surface.
        return None


def _smiles(fit: Calibration, by_expiry: pd.DataFrame) -> list[dict[str, Any]]:
    plain = fit.without_leverage
    quotes = fit.quotes if plain is None else fit.quotes.assign(plain=plain.quotes["model_vol"])
    groups = sources.expiries(quotes)
    drawn = style.spread_out(len(groups), MOST_SMILES)
    in_view = {drawn[i] for i in style.spread_out(len(drawn), SMILES_IN_VIEW)}
    # Making axes and their ticks takes longer than drawing on them, so one set serves all.
    drawing = figure(3.2, 2.4, margins=(0.55, 0.28, 0.2, 0.08))
    ax = drawing.subplots()
    smiles = []
    for index in drawn:
        for line in list(ax.lines):
            line.remove()
        ax.relim()
        name = sources.expiry_name(groups[index])
        if plain is not None:
            ax.plot("strike", "plain", "--", data=groups[index], label="", **_WITHOUT)
        plot.smile(groups[index], label="", color=style.COLOURS[0], ax=ax)
        ax.set(xlabel="", ylabel="")
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        ax.xaxis.set_major_formatter("{x:,.10g}")
        picture = image(drawing, f"The smile at {name}")
        error = by_expiry["rmse_vol"].iloc[index]
        smiles.append({"name": name, "error": error, "image": picture, "in_view": index in in_view})
    return smiles


def _error_map(fit: Calibration, expiries: int) -> Markup:
    left = 1.6 if fit.quotes["expiry"].any() else 0.6
    drawing = figure(12, min(max(1.2 + 0.1 * expiries, 3.2), 6), margins=(left, 0.52, 0.5, 0.1))
    plot.fit(fit, ax=drawing.subplots())
    return image(drawing, "The error of each quote, by delta and expiry")


def _errors_by_model(comparison: ModelComparison, ax: Axes) -> None:
    style.axes(ax, "maturity", "error, volatility points").set_xscale("log")
    for index, (name, fit) in enumerate(comparison.fits.items()):
        table = fit.by_expiry()
        line = "o-" if index < len(style.COLOURS) else "o--"
        look: Any = {"color": style.regime_colour(index), "label": style.as_text(name)}
        ax.plot(table["maturity"], table["rmse_vol"], line, markersize=3, **look)
        style.in_tenors(ax.xaxis, table["maturity"].to_numpy())
    ax.set_ylim(bottom=0)
    style.legend(ax)
