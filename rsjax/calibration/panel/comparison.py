"""Several models fitted to the same dates."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from rsjax._core.comparison import Comparison
from rsjax._core.progress import Progress
from rsjax.calibration.comparison import spaces_of
from rsjax.calibration.fit import part_of
from rsjax.calibration.panel.dates import read_dates
from rsjax.calibration.panel.fit import checked, fit_dates, settings_of, start_of
from rsjax.calibration.panel.result import PanelFit
from rsjax.calibration.panel.states import state_size, with_enough_quotes
from rsjax.calibration.precision import in_double_precision
from rsjax.calibration.refit import Start
from rsjax.calibration.results.result import as_html, as_text
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space

_MEASURES = "rmse_vol", "held_out_rmse_vol", "max_error_vol"


class PanelComparison(Comparison[PanelFit]):
    """The result of `compare_panels`. Index it by name for one fit.

    >>> fits = rs.compare_panels(rs.synthetic_chains(12), ["heston"])
    >>> list(fits), fits["heston"] is fits.best
    (['heston'], True)
    """

    @property
    def best(self) -> PanelFit:
        """The fit with the least error on the dates held out, or without those the lowest BIC."""
        if not self._has_held_out:
            return super().best
        return min(self.values(), key=lambda fit: fit.held_out_rmse_vol or 0)

    @property
    def notes(self) -> tuple[str, ...]:
        """Each model's warnings."""
        return tuple(f"{name}: {text}" for name, fit in self.items() for text in fit.warnings)

    def table(self) -> pd.DataFrame:
        """A row for each model, with the numbers that its dates share and that each has."""
        rows = {
            name: {"parameters": fit._unknowns(), "state": state_size(fit._space)}
            | {key: getattr(fit, key) for key in (*_MEASURES, "converged", "seconds")}
            for name, fit in self.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        return table.astype(dict.fromkeys(_MEASURES, float))

    def to_text(self) -> str:
        """What printing shows."""
        return f"{as_text(self._shown())}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        return f"{as_html(self._shown())}<p>{self._verdict()}</p>"

    @property
    def _has_held_out(self) -> bool:
        return all(fit.held_out is not None for fit in self.values())

    def _shown(self) -> pd.DataFrame:
        return self.table().drop(columns="seconds").dropna(axis="columns", how="all")

    def _verdict(self) -> str:
        rule = "on the dates held out" if self._has_held_out else "by BIC"
        return f"Best {rule}: {self.best.name}"


@in_double_precision
def compare_panels(
    chains: Any,
    models: Sequence[Start | PanelFit],
    *,
    progress: Progress | None = None,
    **options: Any,
) -> PanelComparison:
    """Fit each of `models` to the same dates, with the options of `calibrate_panel`.

    `regimes`, `fix` and `bounds` apply to the models that have what they name.

    >>> rs.compare_panels(rs.synthetic_chains(12), ["black-scholes", "heston"]).best.name
    'heston'
    """
    return fit_each(chains, plans_of(models, settings_of(None, options)), progress)


def plans_of(models: Any, settings: Settings) -> list[tuple[Space, Settings]]:
    starts = list(map(start_of, models)) if isinstance(models, list | tuple) else models
    return [(checked(space), own) for space, own in spaces_of(starts, settings)]


def fit_each(
    chains: Any,
    plans: Sequence[tuple[Space, Settings]],
    progress: Progress | None,
    on_fit: Callable[[PanelComparison], object] = lambda so_far: None,
) -> PanelComparison:
    dates = read_dates(chains, plans[0][1], part_of(progress, "", 0, 0.1))
    for space, _ in plans:
        dates = with_enough_quotes(dates, space)
    fits: dict[str, PanelFit] = {}
    for space, own in plans:
        share = 0.9 / len(plans)
        part = part_of(progress, space.name, 0.1 + len(fits) * share, share)
        fits[space.name] = fit_dates(dates, space, own, part)
        on_fit(PanelComparison(fits))
    return PanelComparison(fits)
