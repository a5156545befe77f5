"""The reference prices and the table of models that drive the agreement tests."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import rsjax as rs
from rsjax.greeks.table import GREEKS
from rsjax.models.file import model_from_dict

CONTRACTS = {"european": rs.European, "american": rs.American, "barrier": rs.Barrier}


class Case(NamedTuple):
    """A price computed independently of rsjax, and the default method's tolerance."""

    name: str
    model: rs.Model
    contract: object
    spot: float
    value: np.ndarray
    tolerance: float


def _case(entry):
    terms = dict(entry["contract"])
    contract = CONTRACTS[terms.pop("type")](**terms)
    model, value = model_from_dict(entry["model"]), np.array(entry["value"])
    return Case(entry["name"], model, contract, entry["spot"], value, entry["tolerance"])


_ENTRIES = json.loads((Path(__file__).parent / "data" / "prices.json").read_text())
CASES = {entry["name"]: _case(entry) for entry in _ENTRIES}


class DeskCase(NamedTuple):
    """A trade with its price and some Greeks, computed independently. It is built on demand."""

    name: str
    entry: dict
    spot: float
    values: dict
    tolerance: float

    @property
    def model(self):
        return model_from_dict({"format": "rsjax-model", "version": 1, **self.entry["model"]})

    @property
    def contract(self):
        terms = dict(self.entry["contract"])
        return getattr(rs, terms.pop("type"))(**terms)

    def check(self, found, error=None):
        """Within the tolerance, or 2% for a Greek. Where the method samples, pass its errors."""
        price = abs(self.values["price"])
        for name, value in self.values.items():
            scale = {"delta": self.spot, "gamma": self.spot**2}.get(name, 1)
            allowed = (
                self.tolerance if name == "price" else max(0.02 * abs(value), 1e-3 * price / scale)
            )
            allowed += 0 if error is None else 4 * getattr(error, name)
            assert abs(getattr(found, name) - value) <= allowed, (name, getattr(found, name), value)


DESK = {
    entry["name"]: DeskCase(
        entry["name"], entry, entry["spot"], entry["values"], entry["tolerance"]
    )
    for entry in json.loads((Path(__file__).parent / "data" / "desk.json").read_text())
}


def each_case(keep):
    """Parametrise a test's `case` over the reference cases for which `keep(case)` holds."""
    chosen = [case for case in CASES.values() if keep(case)]
    return pytest.mark.parametrize("case", chosen, ids=[case.name for case in chosen])


MODELS = {
    "black-scholes": rs.Model(rs.BlackScholes(0.2), rate=0.03, dividend=0.01),
    "heston": CASES["lewis-one-year"].model,
    "rs-merton": CASES["costabile-table7-european-regime0"].model,
    "rs-switch-jumps": CASES["switch-jumps-uncertain-regime"].model,
    "rs-three-regimes": CASES["yao-three-state-regime1"].model,
    "rs-heston": CASES["zhang-table2-regime0"].model,
    "rs-curves": CASES["fitted-curves"].model,
    "rs-cir-rate": CASES["cir-rate"].model,
    "rs-hybrid": CASES["mittal-table2"].model,
}


def random_generator(rng, regimes, scale=2.0):
    rates = rng.uniform(0.1, 1, (regimes, regimes)) * scale * (1 - np.eye(regimes))
    return rates - np.diag(rates.sum(axis=1))


def market_greeks(model, contract, spot, method=None):
    """`estimate_greeks` without the costly `parameters`."""
    return rs.estimate_greeks(model, contract, spot, method, only=GREEKS)
