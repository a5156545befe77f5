"""The plots of the reports and the notebooks.

Each draws on the matplotlib axes `ax`, or without one on a new pyplot figure, and returns the axes.
None changes a matplotlib setting.
"""

from rsjax.plot.dynamics import exercise_boundary, paths, regimes
from rsjax.plot.leverage_function import leverage
from rsjax.plot.risk import quote_risk
from rsjax.plot.style import COLOURS
from rsjax.plot.volatility import fit, smile, surface, term_structure

__all__ = [
    "COLOURS",
    "exercise_boundary",
    "fit",
    "leverage",
    "paths",
    "quote_risk",
    "regimes",
    "smile",
    "surface",
    "term_structure",
]
