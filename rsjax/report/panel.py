"""The page of a fit to many dates."""

from markupsafe import Markup

from rsjax import plot
from rsjax.calibration import PanelComparison, PanelFit
from rsjax.plot import style
from rsjax.report.page import default_style, figure, image, render


@default_style
def render_panel(fit: PanelFit, comparison: PanelComparison | None = None) -> str:
    fits = comparison or PanelComparison({fit.name: fit})
    return render(
        "panel.html",
        fit,
        fit=fit,
        comparison=comparison,
        history=_history(fit),
        errors=_errors(fits),
        worst=fit.states.nlargest(5, "rmse_vol").rename(index=lambda label: str(label)[:10]),
    )


def _history(fit: PanelFit) -> Markup:
    states, has_regimes = fit.states, len(fit.regimes()) > 1
    drawing = figure(10.5, 4.4 + 2.2 * has_regimes)
    top, middle, *bottom = drawing.subplots(2 + has_regimes, sharex=True)
    style.axes(top, "", "spot").plot(states["spot"], color=style.INK, linewidth=1)
    style.axes(middle, "", "volatility")
    middle.plot(states["quoted_vol"], color=style.SPREAD, label="quoted near the money")
    middle.plot(states["volatility"], color=style.INK, linewidth=1, label="of the diffusion")
    middle.set_ylim(bottom=0)
    style.in_percent(middle.yaxis)
    style.legend(middle, "upper left")
    for ax in bottom:
        plot.regimes(fit, ax=ax)
    return image(drawing, "The spot, the volatility and the regimes' probabilities over time")


def _errors(fits: PanelComparison) -> Markup:
    drawing = figure(10.5, 3.2)
    ax = style.axes(drawing.subplots(), "", "error, in volatility points")
    for place, (name, fit) in enumerate(fits.items()):
        colour = style.regime_colour(place)
        ax.plot(fit.states["rmse_vol"], color=colour, linewidth=1, label=name)
        if fit.held_out is not None:
            ax.plot(fit.held_out["rmse_vol"], color=colour, linewidth=1, linestyle=":")
    if (later := fits.best.held_out) is not None:
        ax.axvspan(later.index[0], later.index[-1], color=style.SPREAD, alpha=0.25, linewidth=0)
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    style.legend(ax, "upper left")
    return image(drawing, "Each date's error")
