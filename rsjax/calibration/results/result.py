"""A fitted model, with what is needed to judge it."""

import abc
import functools
import html
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.plain_data import plain_data
from rsjax.calibration.results.response import Response
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.regimes import describe, regime_columns
from rsjax.market.chain import Chain
from rsjax.models import Model

FIXED, AT_BOUND, UNIDENTIFIED = "fixed", "at bound", "not identified"


class Fitted(abc.ABC):
    """What a fit to one date and a fit to many show alike."""

    parameters: pd.DataFrame
    warnings: tuple[str, ...]
    converged: bool
    starts: int
    starts_at_best: int
    seconds: float
    _covariance: np.ndarray | None

    @property
    @abc.abstractmethod
    def rmse_vol(self) -> float: ...

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that ended at a bound."""
        return self._with_status(AT_BOUND)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the quotes leave uncertain by more than their own size."""
        return self._with_status(UNIDENTIFIED)

    @property
    def covariance(self) -> pd.DataFrame:
        """That of the parameters' errors. It is zero for one that is fixed or at a bound."""
        if self._covariance is None:
            raise ValueError(
                "this fit has no covariance, as none has under local leverage or from a folder "
                "that did not record it: calibrate without leverage, from fit.model"
            )
        return pd.DataFrame(
            self._covariance, self.parameters.index, self.parameters.index, copy=True
        )

    def table(self) -> pd.DataFrame:
        """The estimate and the standard error of each parameter, with its bounds and status."""
        return self.parameters.rename(columns={"value": "estimate"})

    def to_text(self) -> str:
        """What printing shows."""
        blocks = ["\n".join(self._headlines()), *map(as_text, self._tables())]
        warnings = (textwrap.fill(f"- {w}", 100, subsequent_indent="  ") for w in self.warnings)
        return "\n\n".join([*blocks, "\n".join(warnings)]).rstrip()

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, self._headlines())
        warnings = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
        tables = "".join(map(as_html, self._tables()))
        return f"<p><b>{title}</b><br>{'<br>'.join(lines)}</p>{tables}<ul>{warnings}</ul>"

    @abc.abstractmethod
    def regimes(self) -> pd.DataFrame: ...

    @abc.abstractmethod
    def _headlines(self) -> list[str]: ...

    def _outcome(self) -> str:
        return (
            f"{'Converged' if self.converged else 'Not converged'} in {self.seconds:.3g} s; "
            f"{self.starts_at_best} of {self.starts} starts reached this minimum"
        )

    def _tables(self) -> list[pd.DataFrame]:
        tables = [self.parameters[["value", "standard_error", "status"]]]
        if not tables[0]["status"].any():
            tables[0] = tables[0].drop(columns="status")
        return [*tables, regimes] if len(regimes := self.regimes()) > 1 else tables

    def _with_status(self, status: str) -> tuple[str, ...]:
        return tuple(name for name, own in self.parameters["status"].items() if own == status)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Fitted):
    """The result of `calibrate`. Errors are model less market, in volatility points, unweighted.

    Attributes:
        name: The model's family, such as "rs-bates".
        model: The fitted model, calmest regime first. It carries the market's curves, so with
            `chain.spot` it reprices the quotes.
        chain: The quotes that were fitted, and the count of those dropped.
        quotes: The same quotes, with the columns model_price and model_vol added.
        parameters: By name: value, standard_error, lower, upper, and a status, which is empty,
            "fixed", "at bound" or "not identified".
        converged: Whether the optimiser stopped because no step was worth taking.
        starts: How many starts were tried.
        starts_at_best: How many came within 1% of the best cost before they were dropped.
        held_out_rmse_vol: The error of a second fit on the quotes that it did not see.
        warnings: Every reason to distrust the fit, as a sentence.
        seconds: The time taken, with any compilation.
        without_leverage: Where leverage was fitted, the fit before it. A saved fit keeps only its
            errors, which `to_dict` gives.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> fit.converged, list(fit.table().index), fit.to_dict()["quotes"]
    (True, ['sigma'], 128)
    """

    name: str
    model: Model
    chain: Chain
    quotes: pd.DataFrame
    parameters: pd.DataFrame
    converged: bool
    starts: int
    starts_at_best: int
    held_out_rmse_vol: float | None
    warnings: tuple[str, ...]
    seconds: float
    without_leverage: "Calibration | None" = None
    _covariance: np.ndarray | None = None
    _leverage_unknowns: int = 0
    """How many free numbers the leverage is worth, after its penalty."""
    _saved_without: tuple[float | None, float | None] = (None, None)
    """In place of `without_leverage`: its `rmse_vol` and `inside_spread`."""
    _problem: Problem | None = None
    """What was minimised: the settings, weights, bounds and start, in the fit's regime order."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed of the quotes, and then the warnings."""
        return self.chain.notes + self.warnings

    @property
    def rmse_vol(self) -> float:
        """The root-mean-square error over all the quotes."""
        return rms(self._errors)

    @property
    def max_error_vol(self) -> float:
        """The size of the largest error."""
        return float(np.abs(self._errors).max())

    @property
    def inside_spread(self) -> float | None:
        """The share of quotes priced between their bid and ask, or None if none has both."""
        return None if np.isnan(self._inside).all() else float(np.nanmean(self._inside))

    @property
    def bic(self) -> float:
        """The Bayesian information criterion under independent normal errors. Lower is better."""
        count = len(self.quotes)
        return 2 * count * math.log(max(self.rmse_vol, 1e-6)) + self._unknowns() * math.log(count)

    def by_expiry(self) -> pd.DataFrame:
        """The count of quotes, their errors and the share inside the spread, for each maturity."""
        return pd.DataFrame(self._by_expiry())

    def regimes(self) -> pd.DataFrame:
        """What each regime is like.

        The columns are its probability today, the volatility that its diffusion settles to, that
        with its jumps, its mean duration in years, its share of time in the long run, and the mean
        relative move of the price on leaving it. All are under the pricing measure.
        """
        return describe(self.model, spot=self.chain.spot)

    def summary(self) -> dict[str, Any]:
        """The same as `to_dict`."""
        return self.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """What `rsjax calibrate --json` prints: plain data, with None where there is no number."""
        chain, parameters = self.chain, self.parameters
        return plain_data(
            {
                "model": self.name,
                "source": chain.source,
                "underlying": chain.underlying or None,
                "date": chain.date and chain.date.isoformat(),
                "spot": chain.spot,
                "quotes": len(self.quotes),
                "rmse_vol": self.rmse_vol,
                "max_error_vol": self.max_error_vol,
                "held_out_rmse_vol": self.held_out_rmse_vol,
                "inside_spread": self.inside_spread,
                "bic": self.bic,
                "converged": self.converged,
                "starts": self.starts,
                "starts_at_best": self.starts_at_best,
                "at_bound": self.at_bound,
                "unidentified": self.unidentified,
                "parameters": parameters["value"].to_dict(),
                "standard_errors": parameters["standard_error"].to_dict(),
                "regimes": _records(regime_columns(self.model, spot=self.chain.spot)),
                "by_expiry": _records(self._by_expiry()),
                "dropped": dict(chain.dropped),
                "warnings": self.warnings,
                "seconds": self.seconds,
            }
            | self._leverage_summary()
        )

    @functools.cached_property
    def _response(self) -> Response:
        """How the fit moves with its quotes, which is the same for every trade."""
        return Response.of(self._solved(), self.model)

    def _solved(self) -> Problem:
        problem = self._problem
        if problem is None or not problem.ends_at(self.model):
            raise ValueError(
                "this fit does not hold the minimum that gave its model: take it unchanged from "
                "`calibrate` or `load_fit`, or calibrate again with the model as the start"
            )
        return problem

    def _leverage_summary(self) -> dict[str, Any]:
        if (leverage := self.model.leverage) is None:
            return {}
        values, plain = np.asarray(leverage.values), self.without_leverage
        summary = {"kind": leverage.kind, "least": values.min(), "most": values.max()}
        summary["unknowns"] = self._leverage_unknowns
        without = (plain.rmse_vol, plain.inside_spread) if plain else self._saved_without
        summary["rmse_vol_without"], summary["inside_spread_without"] = without
        return {"leverage": summary}

    def _headlines(self) -> list[str]:
        errors = f"Error: {self.rmse_vol:.3f} volatility points (largest {self.max_error_vol:.2f}"
        if self.held_out_rmse_vol is not None:
            errors += f", held out {self.held_out_rmse_vol:.3f}"
        inside = self.inside_spread
        digits = int(0.99 < (inside or 0) < 1)
        leverage = self._leverage_summary().get("leverage")
        name = f"{self.name} with {leverage['kind']} leverage" if leverage else self.name
        lines = [
            f"{name} fitted to {self.chain._headline()}",
            errors
            + (")" if inside is None else f"), {inside:.{digits}%} of quotes inside the spread"),
            self._outcome(),
        ]
        if leverage:
            lines.insert(2, f"Leverage: from {leverage['least']:.2g} to {leverage['most']:.2g}")
            if (without := leverage["rmse_vol_without"]) is not None:
                lines[2] += f"; without it, the error is {without:.3f}"
        return lines

    def _by_expiry(self) -> dict[str, np.ndarray]:
        """The quotes are in order of maturity."""
        errors, inside = self._errors, self._inside
        maturity = self.quotes["maturity"].to_numpy(float)
        times, firsts, counts = np.unique(maturity, return_index=True, return_counts=True)
        sums = np.add.reduceat([errors**2, errors, inside == 1, ~np.isnan(inside)], firsts, axis=1)
        return {
            "expiry": self.quotes["expiry"].to_numpy()[firsts],
            "maturity": times,
            "quotes": counts,
            "rmse_vol": np.sqrt(sums[0] / counts),
            "bias_vol": sums[1] / counts,
            "max_error_vol": np.maximum.reduceat(np.abs(errors), firsts),
            "inside_spread": sums[2] / np.where(sums[3], sums[3], np.nan),
        }

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        model, market = (self.quotes[x].to_numpy(float) for x in ("model_vol", "implied_vol"))
        return POINTS * (model - market)

    @functools.cached_property
    def _inside(self) -> np.ndarray:
        """1 or 0 for each quote, and NaN for one with no spread."""
        price, bid, ask = (self.quotes[x].to_numpy(float) for x in ("model_price", "bid", "ask"))
        return np.where(np.isnan(bid + ask), np.nan, (bid <= price) & (price <= ask))

    def _unknowns(self) -> int:
        fitted = set(self.parameters.index) - set(self._with_status(FIXED))
        return len(fitted) - ("regime[0]" in fitted) + self._leverage_unknowns


def _records(columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def as_text(table: pd.DataFrame) -> str:
    """A table for the terminal, with its index as the first column."""
    header = table.rename_axis(index=None, columns=table.index.name)
    lines = header.to_string(float_format="{:.4g}".format, na_rep="").splitlines()
    return "\n".join(line.rstrip() for line in lines)


def as_html(table: pd.DataFrame) -> str:
    return table.to_html(float_format="{:.4g}".format, na_rep="", border=0)
