"""Terms and payoffs: a module for each family of contracts."""

from rsjax.contracts.asian import Asian
from rsjax.contracts.autocallable import Autocallable
from rsjax.contracts.barriers import KNOCKS, Barrier, DoubleBarrier, Knock, Touch
from rsjax.contracts.base import Contract, Option, check_contract, schedule
from rsjax.contracts.bonds import BondOption, ZeroCouponBond
from rsjax.contracts.lookback import Lookback
from rsjax.contracts.own_payoffs import CashFlows, PathPayoff
from rsjax.contracts.terms import MOST_DATES, SAME_DATE
from rsjax.contracts.vanilla import American, Bermudan, Digital, European, ForwardStart
from rsjax.contracts.variance_swap import VarianceSwap

__all__ = [
    "KNOCKS",
    "MOST_DATES",
    "SAME_DATE",
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Bermudan",
    "BondOption",
    "CashFlows",
    "Contract",
    "Digital",
    "DoubleBarrier",
    "European",
    "ForwardStart",
    "Knock",
    "Lookback",
    "Option",
    "PathPayoff",
    "Touch",
    "VarianceSwap",
    "ZeroCouponBond",
    "check_contract",
    "schedule",
]
