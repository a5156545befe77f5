"""What is settled before compiling: a run's sizes, and a contract's shapes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import whole
from rsjax._core.pytree import Count
from rsjax.contracts import American, Contract, Option
from rsjax.contracts.terms import terms_of
from rsjax.methods.fourier import Fourier
from rsjax.methods.monte_carlo.block import Product, related_european
from rsjax.methods.monte_carlo.dates import SHORTEST, Dates, date_count, padded
from rsjax.methods.monte_carlo.payoffs.american import MOST_EXERCISE_DATES, exercise_dates
from rsjax.models import Model

_CONTROL_TOLERANCE = 1e-7


def checked_exercise_dates(model: Model, contract: Any, steps: int | None) -> int | None:
    """An American's count of them, or None for a Bermudan. Neither may have too many."""
    is_american = isinstance(contract, American)
    count = steps or exercise_dates(model, contract) if is_american else date_count(contract.dates)
    name = f"{'steps' if is_american else 'dates'}, for early exercise,"
    whole(name, count, at_least=1, at_most=MOST_EXERCISE_DATES)
    return Count(count) if is_american else None


def european_pricer(model: Model, contract: Contract, spot: Array) -> Fourier | None:
    """What prices the `related_european`, if Fourier applies."""
    fourier, option = Fourier(_CONTROL_TOLERANCE), related_european(contract, spot)
    if fourier.unsupported_reason(model, option) is not None:
        return None
    return fourier.prepare(model, option, spot)[0]


def common_form(product: Product, contract: Any, *, sobol: bool, size: int = SHORTEST) -> Any:
    """With its kind as a number, and its dates and lists in shapes that many trades share."""
    terms: dict[str, Any] = {}
    if isinstance(contract, Option) and isinstance(contract.kind, str):
        terms["kind"] = np.asarray(1 if contract.kind == "call" else -1, jnp.result_type(float))
    if product.monitoring.is_sequential and not isinstance(contract.dates, Dates):
        terms["dates"] = Dates.of(contract.dates, None if sobol else size)
        for name in (name for name, term in terms_of(contract).items() if term.form == "list"):
            values = getattr(contract, name)
            terms[name] = padded(np.zeros(0) if values is None else values, size)
    return contract._with(**terms)
