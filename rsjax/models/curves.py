"""The market's discount factors and forwards."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, check_increasing, number, show
from rsjax._core.dated import Dated


class Curves(Dated):
    """Discount factors and carry (forward / spot) by maturity, which the model is shifted to match.

    Both are log-linear from (0, 1) through the points, with the last segment extended.

    >>> curves = rs.Curves(maturity=[0.5, 1], discount=[0.98, 0.95], carry=[1.01, 1.03])
    >>> model = rs.Model(rs.BlackScholes(0.2), curves=curves)
    >>> print(f"{rs.price(model, rs.ZeroCouponBond(1.0), 1.0):.4f}")
    0.9500
    """

    maturity: Array
    discount: Array
    carry: Array

    def __init__(self, maturity: Numbers, discount: Numbers, carry: Numbers) -> None:
        given = {"maturity": maturity, "discount": discount, "carry": carry}
        arrays = {name: number(f"curves.{name}", x, above=0) for name, x in given.items()}
        for name, array in arrays.items():
            if array.ndim > 1 or array.size == 0 or array.size != arrays["maturity"].size:
                raise ValueError(
                    f"curves.{name} must be a list with one number per maturity, got {show(array)}"
                )
        self.maturity, self.discount, self.carry = (
            array if array.ndim else array[None] for array in arrays.values()
        )
        check_increasing("curves.maturity", self.maturity)

    @classmethod
    def _on_host(cls, maturity: np.ndarray, discount: np.ndarray, carry: np.ndarray) -> Self:
        """Of valid arrays, which are left in NumPy: a transfer costs a twentieth of a quick fit."""
        return object.__new__(cls)._with(maturity=maturity, discount=discount, carry=carry)

    def logs(self, time: Array) -> tuple[Array, Array]:
        """The logarithms of the discount factor and of the carry at `time`."""
        knots = jnp.pad(self.maturity, (1, 0))
        left = jnp.sum(time[..., None] > self.maturity[:-1], axis=-1)
        share = (time - knots[left]) / (knots[left + 1] - knots[left])
        logs = jnp.pad(jnp.log(jnp.stack([self.discount, self.carry])), ((0, 0), (1, 0)))
        discount, carry = logs[:, left] + share * (logs[:, left + 1] - logs[:, left])
        return discount, carry

    def _dates(self) -> dict[str, Array]:
        return {"maturity": self.maturity}

    def _accrued(self, time: Any, dates: dict[str, Array]) -> dict[str, Any]:
        """Each period keeps its forward rate, also one that has passed and is now an instant."""
        share = dates["maturity"] / self.maturity
        has_passed = dates["maturity"] > self.maturity - time
        curves = {"discount": self.discount, "carry": self.carry}
        return {
            name: curve * jnp.exp(jnp.where(has_passed, (share - 1) * jnp.log(curve), -so_far))
            for (name, curve), so_far in zip(
                curves.items(), self.logs(jnp.asarray(time)), strict=True
            )
        }
