"""One model fitted to many dates."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from rsjax._core.checks import show
from rsjax._core.plain_data import plain_data
from rsjax.calibration.panel.dates import Day, read_dates
from rsjax.calibration.panel.states import filter_dates, overall, state_names, state_size
from rsjax.calibration.results.result import FIXED, Fitted
from rsjax.calibration.search.regimes import describe
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.market.chain import Chain
from rsjax.market.options import Options
from rsjax.models import Model

_MOST_NAMED = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelFit(Fitted):
    """The result of `calibrate_panel`. Errors are as in a `Calibration`, over all the dates.

    Attributes:
        name: The model's family, such as "rs-bates".
        parameters: Those that the dates share, as in a `Calibration`. Their standard errors allow
            for neighbouring dates being alike.
        states: A row for each date: each factor's level, such as `v0`; the probabilities
            `regime[0]`, ...; the `volatility` of the diffusion in that state; the market's
            `quoted_vol` near the money and its `spot`; and the date's `quotes` and `rmse_vol`.
        held_out: The same for the last dates, under a second fit that saw only the earlier ones.
        left_out: Why each date that is not in the fit is not, by date or by file.

    >>> fit = rs.calibrate_panel(rs.synthetic_chains(12), "heston")
    >>> round(fit.rmse_vol, 1), fit.parameters["value"].round(1).to_list()
    (0.1, [2.0, 0.0, 0.5, -0.7])
    >>> fit.model("2024-01-02").diffusion.v0.round(2).item()
    0.04
    """

    name: str
    parameters: pd.DataFrame
    states: pd.DataFrame
    held_out: pd.DataFrame | None
    left_out: Mapping[str, str]
    max_error_vol: float
    converged: bool
    starts: int
    starts_at_best: int
    warnings: tuple[str, ...]
    seconds: float
    source: str
    underlying: str
    _covariance: np.ndarray | None
    _space: Space
    _settings: Settings
    _point: np.ndarray
    _days: tuple[Day, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """The same as `warnings`."""
        return self.warnings

    @property
    def rmse_vol(self) -> float:
        """The root-mean-square error over all the quotes."""
        return overall(self.states)

    @property
    def held_out_rmse_vol(self) -> float | None:
        """That over the dates that were `held_out`."""
        return None if self.held_out is None else overall(self.held_out)

    @property
    def probabilities(self) -> pd.DataFrame:
        """Those of the regimes by date, with a column for each."""
        chances = _chances(self.states)
        return pd.DataFrame(chances, self.states.index).rename_axis(columns="regime")

    @property
    def bic(self) -> float:
        """As for a `Calibration`, with every date's state counted."""
        count = int(self.states["quotes"].sum())
        unknowns = self._unknowns() + state_size(self._space) * len(self.states)
        return 2 * count * math.log(max(self.rmse_vol, 1e-6)) + unknowns * math.log(count)

    def model(self, date: Any = None) -> Model:
        """A date's model, with its curves and cash dividends. By default it is the last date's.

        For a `Chain` of any date, the state is filtered from its quotes.
        """
        if isinstance(date, Chain):
            (day,), states = self._filter(date)
            return self._model(states, day)
        place = len(self._days) - 1 if date is None else self._place(date)
        return self._model(self.states.iloc[[place]], self._days[place])

    def filter(self, chains: Any) -> pd.DataFrame:
        """`states` for other dates, with the parameters held and the quotes selected as they were.

        It takes what `calibrate_panel` does. A warning names any date that is left out.
        """
        return self._filter(chains)[1]

    def regimes(self) -> pd.DataFrame:
        """As for a `Calibration`, with each regime's mean probability over the dates.

        Volatilities are those of the next quarter, from the dates' median levels.
        """
        table = describe(self._space.model(self._space.values(self._point)), self._space.horizon)
        table = table.assign(today=_chances(self.states).mean(axis=0))
        return table.rename(columns={"today": "mean_probability"}).drop(columns="long_run_share")

    def to_dict(self) -> dict[str, Any]:
        """What `rsjax calibrate --panel --json` prints: plain data, with None for no number."""
        stated = "rmse_vol", "max_error_vol", "held_out_rmse_vol", "bic", "converged", "starts"
        stated_too = "starts_at_best", "at_bound", "unidentified", "left_out", "warnings", "seconds"
        return plain_data(
            {"model": self.name, "source": self.source, "underlying": self.underlying or None}
            | {"dates": len(self.states), "quotes": self.states["quotes"].sum()}
            | {key: getattr(self, key) for key in (*stated, *stated_too)}
            | {
                "parameters": self.parameters["value"].to_dict(),
                "standard_errors": self.parameters["standard_error"].to_dict(),
                "regimes": self.regimes().to_dict("records"),
                "states": _records(self.states),
                "held_out": None if self.held_out is None else _records(self.held_out),
            }
        )

    def _filter(self, chains: Any) -> tuple[list[Day], pd.DataFrame]:
        with jax.enable_x64(True):
            dates = read_dates(chains, self._settings)
            if len({self.underlying, dates.underlying} - {""}) > 1:
                raise ValueError(
                    f"the fit is of {self.underlying}, but these quotes are of {dates.underlying}"
                )
            held = self._space, self._settings, self._point, self.rmse_vol
            dates, states = filter_dates(dates, *held)
        if dates.left_out:
            warnings.warn(" ".join(left_out_sentences(dates.left_out)), stacklevel=3)
        return dates.days, states

    def _model(self, state: pd.DataFrame, day: Day) -> Model:
        family, values = self._space.family, self._space.values(self._point)
        values[family.levels] = state[state_names(family)[: family.levels.size]].to_numpy()[0]
        values[family.where("regime")] = _chances(state)[0]
        return self._space.model(values, day.curves)._with(cash_dividends=day.cash_dividends)

    def _place(self, date: Any) -> int:
        label, labels = date, [day.label for day in self._days]
        if isinstance(self.states.index, pd.DatetimeIndex):
            with contextlib.suppress(ValueError):
                label = (moment := Options(date=date).moment()) and moment.date()
        if label not in labels:
            if cause := self.left_out.get(str(label)):
                raise ValueError(f"date {label} was left out of the fit: {cause}")
            raise ValueError(
                f"date must be one of the fit's, from {labels[0]} to {labels[-1]}, or a Chain, "
                f"got {show(date)}"
            )
        return labels.index(label)

    def _headlines(self) -> list[str]:
        first, last = self._days[0].label, self._days[-1].label
        span = "" if isinstance(first, int) else f", {first} to {last}"
        errors = f"Error: {self.rmse_vol:.3f} volatility points (largest {self.max_error_vol:.2f}"
        if self.held_out is not None:
            errors += f", held out {self.held_out_rmse_vol:.3f} on the last {len(self.held_out):,}"
        return [
            f"{self.name} fitted to {self.states['quotes'].sum():,} quotes on "
            f"{len(self.states):,} dates from {self.source}{span}",
            errors + ")",
            self._outcome(),
        ]

    def _unknowns(self) -> int:
        return int((self.parameters["status"] != FIXED).sum())


def left_out_sentences(left_out: Mapping[str, str]) -> list[str]:
    named = [f"Left out {name}: {reason}." for name, reason in left_out.items()]
    more = len(named) - _MOST_NAMED
    return named[:_MOST_NAMED] + [f"{more:,} more dates were left out."] * (more > 0)


def _chances(states: pd.DataFrame) -> np.ndarray:
    chances = states.filter(like="regime[").to_numpy()
    return chances if chances.size else np.ones((len(states), 1))


def _records(states: pd.DataFrame) -> list[dict[str, Any]]:
    if isinstance(states.index, pd.DatetimeIndex):
        states = states.set_axis(pd.Index(states.index.date, name="date").astype(str))
    return states.reset_index().to_dict("records")
