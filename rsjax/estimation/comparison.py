"""Several models of one history, side by side."""

import pandas as pd

from rsjax._core.comparison import Comparison
from rsjax.estimation.result import ReturnsFit, describe, figure, paragraphs

_ORDER = ("mu", "sigma", "intensity", "jump_mean", "jump_std", "transition")
_CRITERIA = ("log_likelihood", "aic", "bic")


class ReturnsComparison(Comparison[ReturnsFit]):
    """The fits of one history, by model name.

    >>> sigma = np.tile(np.repeat([0.007, 0.02], [80, 40]), 4)  # Calm and turbulent spells.
    >>> prices = 100 * np.exp(np.random.default_rng(0).normal(0, sigma).cumsum())
    >>> fits = rs.ReturnsComparison({"rs": rs.fit_returns(prices, "rs")})
    >>> fits.best is fits["rs"], fits.criteria()["free_parameters"].to_list()
    (True, [6])
    """

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the data, and then each model's."""
        warnings = (f"{model}: {note}" for model, fit in self.items() for note in fit._warnings)
        return (*self.best._history.notes, *warnings)

    def criteria(self) -> pd.DataFrame:
        """Each model's number of parameters, log-likelihood, AIC and BIC."""
        names = ("free_parameters", *_CRITERIA)
        columns = {name: [getattr(fit, name) for fit in self.values()] for name in names}
        return pd.DataFrame(columns, pd.Index(list(self), name="model"))

    def table(self) -> pd.DataFrame:
        """Estimates, standard errors and criteria, laid out as Table 1 of Costabile et al."""
        table = pd.concat({model: fit.table() for model, fit in self.items()}, axis=1)
        rows = sorted(table.index, key=lambda row: (_ORDER.index(row.split("[")[0]), "[" in row))
        table = table.reindex([*rows, *_CRITERIA])
        for model, fit in self.items():
            for name in _CRITERIA:
                table.loc[name, (model, "estimate")] = getattr(fit, name)
        return table

    def summary(self) -> str:
        """The table and the verdict as text. Printing adds the notes."""
        return "\n\n".join([self._heading(), _written(self).to_string(), verdict(self)])

    def to_text(self) -> str:
        """What printing shows: the summary and the notes."""
        return "\n\n".join([self.summary(), "\n".join(self.notes)]).rstrip()

    def _repr_html_(self) -> str:
        table = _written(self).to_html()
        return paragraphs(self._heading()) + table + paragraphs(verdict(self), *self.notes)

    def _heading(self) -> str:
        return f"Fits to {describe(self.best)}"


def verdict(comparison: ReturnsComparison) -> str:
    by_aic, by_bic = min(comparison.values(), key=lambda fit: fit.aic), comparison.best
    if by_aic is by_bic:
        return f"AIC and BIC both prefer {by_bic.model}."
    return f"BIC prefers {by_bic.model}, and AIC {by_aic.model}."


def _written(comparison: ReturnsComparison) -> pd.DataFrame:
    """`ReturnsComparison.table` as text: blank where a model lacks a parameter."""
    table = comparison.table()
    text = table.map(figure)
    for model, fit in comparison.items():
        text.loc[table[model, "estimate"].isna(), model] = ""
        for name in _CRITERIA:
            text.loc[name, model] = [f"{getattr(fit, name):.2f}", ""]
    return text.rename(columns={"standard_error": "s.e."})
