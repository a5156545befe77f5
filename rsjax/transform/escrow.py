"""Cash dividends in escrow: S(t) = X(t) + D(t), where X follows the model and

    D(t) = sum over t_i > t of d_i P(0, t_i) / P(0, t).

A dividend is out of the price at its own time. P is today's bond, so D is known even where the
rate is not, and the transform of X still gives exact prices. Under `escrow="maturity"` the sum
stops at a contract's maturity: give that, or else the model `up_to` it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import is_traced
from rsjax.contracts import SAME_DATE
from rsjax.execution.compiling import jit
from rsjax.models import CashDividends, Model
from rsjax.transform.characteristic import forwards

_forwards = jit(forwards)


def depends_on_maturity(model: Model) -> bool:
    """Whether contracts of different maturities may have different dividends in escrow."""
    return model.cash_dividends is not None and model.cash_dividends.escrow == "maturity"


def is_escrowed(paid: CashDividends, maturity: Any) -> Any:
    """Whether a contract of this maturity counts each dividend, along a last axis."""
    # NumPy compiles nothing.
    xp: Any = jnp if is_traced(paid.times, maturity) else np
    times, last = xp.asarray(paid.times), xp.asarray(maturity)[..., None]
    return ((times <= last + SAME_DATE) & (last > 0)) | (paid.escrow == "all")


def latest(times: Any) -> Any:
    return (times if is_traced(times) else np.asarray(times)).max(initial=0)


def up_to(model: Model, maturity: Any) -> Model:
    """The one process that contracts of this one maturity see, with "all" in escrow."""
    if (paid := model.cash_dividends) is None or not depends_on_maturity(model):
        return model
    amounts = paid.amounts if is_traced(paid) else np.asarray(paid.amounts)
    counted = paid._with(amounts=is_escrowed(paid, maturity) * amounts, escrow="all")
    return model._with(cash_dividends=counted)


def escrow(model: Model, time: Array, maturity: Array | None = None, *, cum: bool = False) -> Array:
    """D at each `time`. With `cum`, just before it: exercise still earns a dividend."""
    if (paid := model.cash_dividends) is None:
        return jnp.zeros_like(time)
    bonds = forwards(model, jnp.concatenate([paid.times, time.ravel()])).bond
    later, now = bonds[: paid.times.size], bonds[paid.times.size :].reshape(time.shape)
    # Today's price is before every listed dividend, however near.
    margin = jnp.where(cum | (time == 0), -SAME_DATE, SAME_DATE)
    to_come = paid.times > (time + margin)[..., None]
    if maturity is not None and depends_on_maturity(model):
        to_come &= is_escrowed(paid, maturity)
    return jnp.where(to_come, paid.amounts * jnp.exp(later), 0).sum(axis=-1) * jnp.exp(-now)


def escrowed_spot(model: Model, spot: Array, maturity: Array | None = None) -> Array:
    """X(0). It is NaN where the dividends are worth the spot or more."""
    if model.cash_dividends is None:
        return spot
    rest = spot - escrow(model, jnp.zeros(()), maturity)
    return rest * jnp.where(rest > 0, 1, jnp.nan)


def check_dividends(model: Model, spot: Array, maturity: Array) -> None:
    """Refuse dividends that leave nothing of the spot."""
    if (paid := model.cash_dividends) is None or is_traced(model, spot):
        return
    if is_traced(maturity):
        if depends_on_maturity(model):
            return
        maturity = np.zeros(())  # type: ignore[assignment]
    most = is_escrowed(paid, latest(maturity)) @ np.asarray(paid.amounts)
    if most < np.asarray(spot).min(initial=np.inf) / 4:  # No need to compile.
        return
    with jax.core.eval_context():
        bonds = np.exp(np.asarray(_forwards(model, paid.times).bond))
    worth = is_escrowed(paid, maturity) @ (np.asarray(paid.amounts) * bonds)
    worth, level = np.broadcast_arrays(worth, spot)
    if np.any(wrong := worth >= level):
        raise ValueError(
            "cash_dividends must be worth less than the spot, got a present value of "
            f"{worth[wrong][0]:g} with spot {level[wrong][0]:g}"
        )
