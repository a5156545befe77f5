"""A fit to a price history, and what follows from it."""

import html
import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from rsjax._core.checks import Numbers, whole
from rsjax._core.plain_data import plain_data
from rsjax.estimation.maximum import filter_returns
from rsjax.estimation.parameters import Parameters, generator_of, moments
from rsjax.market.history.read import History, read_history
from rsjax.models import BlackScholes, MertonJumps, Model

_FURTHEST = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class ReturnsFit:
    """The maximum-likelihood fit of one model. Regimes are numbered from the calmest.

    `parameters` and `standard_errors` are per period. A standard error that would mean nothing
    is NaN, and `notes` says why.

    >>> sigma = np.tile(np.repeat([0.007, 0.02], [80, 40]), 4)  # Calm and turbulent spells.
    >>> prices = 100 * np.exp(np.random.default_rng(0).normal(0, sigma).cumsum())
    >>> fit = rs.fit_returns(prices)
    >>> fit.name, fit.observations, fit.to_model(rate=0.03).regimes
    ('rs', 479, 2)
    """

    model: str
    log_likelihood: float
    parameters: Parameters
    standard_errors: Parameters
    free_parameters: int
    converged: bool
    sigma_floor: float
    _history: History
    _filtered: np.ndarray
    _smoothed: np.ndarray
    _warnings: tuple[str, ...]

    @property
    def name(self) -> str:
        """The name of the model, as `Calibration` has it."""
        return self.model

    @property
    def observations(self) -> int:
        """The number of returns."""
        return len(self._filtered)

    @property
    def regimes(self) -> int:
        return self._filtered.shape[1]

    @property
    def periods_per_year(self) -> float:
        return self._history.periods_per_year

    @property
    def aic(self) -> float:
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.observations) * self.free_parameters - 2 * self.log_likelihood

    @property
    def standard_errors_valid(self) -> bool:
        """Whether every parameter has a standard error."""
        return all(np.isfinite(error).all() for error in self.standard_errors.values())

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data, and then the warnings about the fit."""
        return self._history.notes + self._warnings

    @property
    def durations(self) -> np.ndarray:
        """The expected number of periods that each regime lasts: 1 / (1 - p_ii)."""
        leaving = (self.parameters.transition * (1 - np.eye(self.regimes))).sum(axis=1)
        with np.errstate(divide="ignore"):
            return 1 / leaving

    @property
    def volatilities(self) -> np.ndarray:
        """Each regime's annual volatility, jumps included."""
        return np.sqrt(moments(self.parameters)[1] * self.periods_per_year)

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each regime on the last date."""
        return self._filtered[-1].copy()

    @property
    def filtered(self) -> pd.DataFrame:
        """The probability of each regime by date, given the returns up to that date."""
        return self._by_date(self._filtered)

    @property
    def smoothed(self) -> pd.DataFrame:
        """The probability of each regime by date, given all the returns."""
        return self._by_date(self._smoothed)

    @property
    def returns(self) -> pd.Series:
        """The log returns that were fitted."""
        return pd.Series(self._history.returns, self._history.index, name="return", copy=True)

    @property
    def prices(self) -> pd.Series:
        """The price after each return; if returns were given, relative to a first price of 1."""
        return pd.Series(self._history.prices, self._history.index, name="price", copy=True)

    def table(self) -> pd.DataFrame:
        """The estimate and the standard error of each free parameter."""
        rows = {}
        for name, values in self.parameters.items():
            errors = self.standard_errors[name]
            if name == "transition":
                continue
            if self.regimes == 1 or (self.model == "rsj1" and name not in ("mu", "sigma")):
                rows[name] = values[0], errors[0]
            else:
                rows |= {f"{name}[{i}]": (values[i], errors[i]) for i in range(self.regimes)}
        values, errors = self.parameters.transition, self.standard_errors.transition
        for i, j in np.ndindex(values.shape):
            if self.regimes > 2 or (self.regimes == 2 and i == j):
                rows[f"transition[{i},{j}]"] = values[i, j], errors[i, j]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "standard_error"])

    def regime_table(self) -> pd.DataFrame:
        """Each regime's annual volatility, expected duration, share of history and chance today."""
        columns = {
            "volatility": self.volatilities,
            "duration": self.durations,
            "share": self._smoothed.mean(axis=0),
            "today": self.probabilities,
        }
        return pd.DataFrame(columns).rename_axis("regime")

    def forecast(self, periods: int = 21) -> pd.DataFrame:
        """The regime and the volatility for each of the next `periods` periods.

        Columns `regime_0`, ... are probabilities. `volatility` is that of the one period's return
        and `term_volatility` that of the sum of the returns up to it. Both are annual, and count
        the jumps and the differences between the regimes' means.
        """
        periods = whole("periods", periods, at_least=1, at_most=_FURTHEST)
        mean, variance = moments(self.parameters)
        # E[X^k; regime] for k = 0, 1, 2, where X is the sum of the returns so far.
        sums = np.vstack([self.probabilities, np.zeros((2, self.regimes))])
        chances, term = np.empty((periods, self.regimes)), np.empty(periods)
        for period in range(periods):
            chance, first, second = sums @ self.parameters.transition
            second = second + 2 * first * mean + chance * (variance + mean**2)
            sums = np.array([chance, first + chance * mean, second])
            chances[period], term[period] = chance, second.sum() - sums[1].sum() ** 2
        index = pd.RangeIndex(1, periods + 1, name="period")
        single = chances @ (variance + mean**2) - (chances @ mean) ** 2
        return (
            pd.DataFrame(chances, index)
            .add_prefix("regime_")
            .assign(
                volatility=np.sqrt(single * self.periods_per_year),
                term_volatility=np.sqrt(term / index.to_numpy() * self.periods_per_year),
            )
        )

    def filter(self, prices: Any, **reading: Any) -> pd.DataFrame:
        """`filtered` for another price history, with the parameters held.

        It takes the source and the reading options of `fit_returns`. Like the fit, it starts from
        the regimes' long-run shares, so give it some history before the dates that matter.
        """
        history, own = read_history(prices, **reading), self.periods_per_year
        is_known = history.dates is not None or reading.get("periods_per_year") is not None
        if is_known and not 2 / 3 < history.periods_per_year / own < 3 / 2:
            raise ValueError(
                f"{history.source} has {history.periods_per_year:.5g} returns a year, but the "
                f"parameters are for {own:.5g}"
            )
        if not history.returns.size:
            raise ValueError(f"{history.source} has no returns: it takes two prices to make one")
        with jax.enable_x64(True):
            chances = filter_returns(self.parameters, history.returns)
        return pd.DataFrame(chances, history.index).rename_axis(columns="regime")

    def to_model(self, *, rate: Numbers = 0.0, dividend: Numbers = 0.0) -> Model:
        """A `Model` in annual units, whose regime is today's filtered probabilities.

        As in the paper, regime and jump risk are not priced: volatilities, jumps and switching
        rates carry over, and the drift becomes `rate` less `dividend`.
        """
        fitted, periods = self.parameters, self.periods_per_year
        jumps = None
        if "intensity" in fitted:
            law = fitted.intensity * periods, fitted.jump_mean, fitted.jump_std
            jumps = MertonJumps(*map(_once_if_shared, law))
        return Model(
            BlackScholes(_once_if_shared(fitted.sigma * np.sqrt(periods))),
            generator=generator_of(fitted.transition) * periods if self.regimes > 1 else None,
            regime=self.probabilities if self.regimes > 1 else 0,
            jumps=jumps,
            rate=rate,
            dividend=dividend,
        )

    def summary(self) -> str:
        """The criteria, estimates, regimes and forecast as text. Printing adds the notes."""
        return "\n\n".join([self._heading(), *(frame.to_string() for frame in self._written())])

    def to_text(self) -> str:
        """What printing shows: the summary and the notes."""
        return "\n\n".join([self.summary(), "\n".join(self.notes)]).rstrip()

    def to_dict(self) -> dict[str, Any]:
        """What `rsjax fit-returns --json` prints. NaN and infinity become None."""
        fields = {name: plain_data(getattr(self, name)) for name in _JSON_FIELDS}
        return fields | {"forecast": _outlook(self).reset_index().to_dict("records")}

    def _by_date(self, probabilities: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame(probabilities, self._history.index, copy=True)
        return frame.rename_axis(columns="regime")

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        tables = "".join(frame.to_html() for frame in self._written())
        return paragraphs(*self._heading().splitlines()) + tables + paragraphs(*self.notes)

    def _heading(self) -> str:
        return (
            f"{self.model} fitted to {describe(self)}\n"
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        )

    def _written(self) -> list[pd.DataFrame]:
        return [written_table(self), written_regimes(self), written_forecast(self)]


_JSON_FIELDS = (
    "model", "observations", "log_likelihood", "aic", "bic", "parameters", "standard_errors",
    "standard_errors_valid", "converged", "regimes", "free_parameters", "periods_per_year",
    "sigma_floor", "durations", "volatilities", "probabilities", "notes",
)  # fmt: skip


def _once_if_shared(values: np.ndarray) -> np.ndarray:
    return values[0] if np.all(values == values[0]) else values


def describe(fit: ReturnsFit) -> str:
    """The fitted history in a few words."""
    history, span = fit._history, ""
    if history.dates is not None:
        span = ", {} to {}".format(*history.dates[[0, -1]].astype("M8[D]"))
    count = f"{len(history.returns):,} returns"
    return f"{count} of {history.source}{span} ({history.periods_per_year:.5g} a year)"


def figure(value: float) -> str:
    """An estimate or a standard error, at the size that returns have."""
    if not math.isfinite(value):
        return "n/a"
    return f"{value:.1e}" if 1e-9 < abs(value) < 1e-5 else f"{value:.6f}"


def written_table(fit: ReturnsFit) -> pd.DataFrame:
    return fit.table().map(figure).rename(columns={"standard_error": "standard error"})


def written_regimes(fit: ReturnsFit) -> pd.DataFrame:
    """`regime_table` as text."""
    table = fit.regime_table().rename(index="regime {}".format).rename_axis(None)
    durations = [f"{periods:,.1f}" if periods < 1e7 else "endless" for periods in fit.durations]
    return table.map("{:.1%}".format).assign(duration=durations)


def _outlook(fit: ReturnsFit) -> pd.DataFrame:
    """The forecast for one period, a month, a quarter and a year ahead."""
    periods = np.clip(
        np.round(fit.periods_per_year * np.array([0, 1 / 12, 1 / 4, 1])), 1, _FURTHEST
    )
    return fit.forecast(int(periods[-1])).loc[np.unique(periods).astype(int)]


def written_forecast(fit: ReturnsFit) -> pd.DataFrame:
    table = _outlook(fit).map("{:.1%}".format).rename_axis(None)
    return table.rename(index="{:,} ahead".format, columns=lambda name: name.replace("_", " "))


def paragraphs(*texts: str) -> str:
    return "".join(f"<p>{html.escape(text)}</p>" for text in texts)
