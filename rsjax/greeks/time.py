"""Time passing in a market that stands still: a scenario's horizon, and by its derivative, theta.

The dates that pass are not dropped but squeezed, in their order, into the next instant:

    t  becomes  max(t - time, 1e-5 t).

So whatever fixes, pays, expires or goes ex-dividend on the way does so at the standing spot, by the
contract's own rules, and what it pays stays in the value. No shape changes, so one program serves
every horizon. Each `Dated` part says which its dates are, and what else accrues.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from rsjax._core.checks import is_traced
from rsjax._core.dated import Dated
from rsjax.contracts import Contract
from rsjax.models import Model

_SQUEEZE = 1e-5


def model_after(model: Model, time: Any) -> Model:
    """Each date keeps its forward rate, its leverage and its dividend."""
    parts = {name: x for name, x in vars(model).items() if isinstance(x, Dated)}
    return model._with(**{name: _after(part, time) for name, part in parts.items()})


def contract_after(contract: Contract, model: Model, time: Any) -> Contract:
    """The same trade, under today's `model`. If a counted date may pass, list them first."""
    first_event: Any = 0.0
    if getattr(contract, "dates", None) is None:
        paid = model.cash_dividends
        first_event = np.inf if paid is None else paid.times.min(initial=np.inf)
    return aged(contract, time, first_event)


def aged(contract: Contract, time: Any, first_event: Any = 0.0) -> Contract:
    """Likewise, where nothing happens in the market before the `first_event`."""
    return _after(contract, time, first_event)._with(_elapsed=time)


def with_listed_dates(contract: Any) -> Contract:
    """A contract of one maturity, with any count of dates written out. It is never traced."""
    if not isinstance(count := getattr(contract, "dates", None), int):
        return contract
    times = np.arange(1, count + 1) / count * np.asarray(contract.maturity).max()
    return contract._with(dates=np.unique(times.astype(contract.maturity.dtype)))


def _after(part: Any, time: Any, first_event: Any = 0.0) -> Any:
    """A date before the `first_event` has no order to keep, so it becomes today outright."""
    # NumPy compiles nothing.
    xp: Any = jnp if is_traced(part, time, first_event) else np
    dates = {}
    for name, dated in part._dates().items():
        t = xp.asarray(dated)
        instant = xp.where(t < first_event, 0, _SQUEEZE * t)
        # What is today's stays so, also as time runs back.
        dates[name] = xp.where(t > 0, xp.maximum(t - time, instant), t)
    return part._with(**dates, **part._accrued(time, dates))
