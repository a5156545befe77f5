"""A contract taken one maturity at a time, where each has cash dividends of its own in escrow.

So a method sees one process, whose dividends are all escrowed, and need not know of the choice.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import is_traced
from rsjax.contracts import Contract, PathPayoff
from rsjax.contracts.terms import terms_of
from rsjax.execution.tables import Layout, group
from rsjax.execution.tracing import is_top_level
from rsjax.models import CashDividends, Model
from rsjax.transform.escrow import depends_on_maturity, is_escrowed, latest, up_to

Result = TypeVar("Result")


def by_maturity(
    function: Callable[[Model, Any, Array], Result],
    model: Model,
    contract: Contract,
    spot: Array,
    *,
    shares_work: bool = False,
) -> Result:
    """`function(model, contract, spot)`, whose arrays have the shape of the prices in front.

    If it `shares_work` among options, those of one maturity are always given to it together.
    """
    paid, maturity = model.cash_dividends, contract.maturity
    if paid is None or not (depends_on_maturity(model) and contract.needs_spot):
        return function(model, contract, spot)

    def alone(contract: Contract, spot: Array) -> Result:
        last = latest(contract.maturity)

        def restored(leaf: Any) -> Any:
            """A derivative by the model is one by the caller's, whose later dividends are idle."""
            if not isinstance(leaf, CashDividends):
                return leaf
            return leaf._with(amounts=leaf.amounts * is_escrowed(paid, last), escrow=paid.escrow)

        found = function(up_to(model, last), contract, spot)
        return jax.tree.map(restored, found, is_leaf=lambda x: isinstance(x, CashDividends))

    if 0 in (*contract.shape, *spot.shape) or _share_dividends(paid, maturity):
        return alone(contract, spot)

    # A user's payoff may be an array, which adds axes to the prices and must keep its place.
    may_widen = isinstance(contract, PathPayoff)
    rows = _Rows(contract, spot, grouped=shares_work and not may_widen)
    names = [name for name, term in terms_of(contract).items() if term.broadcasts]
    terms = {name: getattr(contract, name) for name in names} | {"spot": spot}
    split = {name: rows.split(x) for name, x in terms.items() if rows.vary(x)}
    split["maturity"] = split["maturity"][:, *[slice(1)] * rows.ndim]

    def row(own: dict[str, Array]) -> Result:
        given = terms | own
        return alone(contract._with(**{name: given[name] for name in names}), given["spot"])

    if is_top_level():  # Then each row is prepared as if it were alone, and all share a program.
        each = [row({name: x[i] for name, x in split.items()}) for i in range(rows.count)]
        found = jax.tree.map(lambda *parts: np.stack(parts), *each)
    else:
        found = lax.map(row, split)
    ndim = jax.tree.leaves(found)[0].ndim - 1 if may_widen else rows.ndim
    return jax.tree.map(lambda x: jnp.asarray(rows.join(x, ndim)), found)


def _share_dividends(paid: CashDividends, maturity: Array) -> bool:
    """Whether the same dividends are known to come before all the maturities."""
    if is_traced(paid.times, maturity):
        return maturity.size == 1
    return np.unique(is_escrowed(paid, maturity).sum(axis=-1)).size == 1


class _Rows:
    """The prices in rows of one maturity each. Axes along which it is constant stay as they are."""

    def __init__(self, contract: Contract, spot: Array, *, grouped: bool) -> None:
        self.ndim = max(len(contract.shape), spot.ndim)
        self.sizes = self._shape(contract.maturity)
        self.axes = [axis for axis, size in enumerate(self.sizes) if size > 1]
        index: Any = np.arange(contract.maturity.size)
        layout = group(contract.maturity, self.sizes) if grouped else None
        self.layout = layout or Layout(index[:, None], index.reshape(self.sizes))
        self.count, self.width = self.layout.cells.shape

    def _shape(self, term: Any) -> tuple[int, ...]:
        return (1,) * (self.ndim - np.ndim(term)) + np.shape(term)

    def vary(self, term: Any) -> bool:
        """Whether a term differs among the rows."""
        return any(self._shape(term)[axis] > 1 for axis in self.axes)

    def split(self, term: Array) -> Array:
        """With the rows on a first axis. A row's options lie along the maturity's first axis."""
        shape, cells = self._shape(term), self.layout.cells
        cells = cells.reshape(-1, *np.where(np.arange(self.ndim) == self.axes[0], self.width, 1))
        own, chosen = np.indices(shape, sparse=True), np.unravel_index(cells, self.sizes)
        index = (
            chosen[axis] % size if axis in self.axes else own[axis]
            for axis, size in enumerate(shape)
        )
        return (term if is_traced(term) else np.asarray(term)).reshape(shape)[tuple(index)]

    def join(self, results: Array, ndim: int) -> Array:
        """From the rows' results, of whose axes the first `ndim` are the prices'."""
        row, column = np.divmod(self.layout.places, self.width)
        own = results.shape[1 : 1 + ndim]
        index = [np.arange(size).reshape(-1, *[1] * (ndim - 1 - i)) for i, size in enumerate(own)]
        if self.width > 1:
            index[self.axes[0]] = column % own[self.axes[0]]
        return results[row, *index]
