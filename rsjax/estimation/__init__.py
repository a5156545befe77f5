"""Regimes and jumps from a price history, by maximum likelihood."""

from rsjax.estimation.comparison import ReturnsComparison
from rsjax.estimation.fit import compare_returns, fit_returns
from rsjax.estimation.result import ReturnsFit

__all__ = ["ReturnsComparison", "ReturnsFit", "compare_returns", "fit_returns"]
