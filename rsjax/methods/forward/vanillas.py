"""Europeans and digitals as one contract, since one solution prices them all."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax.contracts import Digital, Option
from rsjax.contracts.terms import term
from rsjax.execution.padding import padded_list
from rsjax.methods.base import Merged

_FEWEST = 64


class Vanillas(Option):
    """Its `kind` is a number, and `is_digital` is 1 or 0."""

    is_digital: Any = term("number", "")

    @classmethod
    def of(cls, option: Any) -> "Vanillas":
        if isinstance(option, Vanillas):
            return option
        dtype, kind = option.maturity.dtype, option.kind
        sign = np.asarray(1 if kind == "call" else -1, dtype) if isinstance(kind, str) else kind
        return cls(
            option.strike, option.maturity, sign, np.asarray(isinstance(option, Digital), dtype)
        )

    def __init__(self, strike: Any, maturity: Any, kind: Any, is_digital: Any) -> None:
        self.strike, self.maturity, self.kind, self.is_digital = strike, maturity, kind, is_digital

    def payoff(self, underlying: Array) -> Array:
        digital = Digital.payoff(self, underlying)  # type: ignore[arg-type]
        return jnp.where(self.is_digital, digital, super().payoff(underlying))


def merge(_: Any, __: Any, options: Sequence[Option]) -> list[Merged]:
    """All of them along one axis, in a standard size."""
    each = [Vanillas.of(option) for option in options]
    terms = (np.broadcast_arrays(x.strike, x.maturity, x.kind, x.is_digital) for x in each)
    columns = np.hstack([np.reshape(x, (4, -1)) for x in terms])
    whole = Vanillas(*padded_list(columns, _FEWEST, "edge"))
    return [Merged(list(range(len(each))), whole, np.arange(columns.shape[1]))]
