"""What a contract or a part of a model declares, so that `greeks/time.py` can let time pass."""

from typing import Any

from jax import Array

from rsjax._core.pytree import Node


class Dated(Node):
    """Something with dates in the calendar, which it holds in years from today."""

    def _dates(self) -> dict[str, Array]:
        """The fields that come nearer as time passes."""
        raise NotImplementedError

    def _accrued(self, time: Any, dates: dict[str, Array]) -> dict[str, Any]:
        """Any other fields that change, after a `time` which leaves it with these `dates`."""
        return {}
