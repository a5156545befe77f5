"""The base of every model, contract and method: an immutable pytree that prints its numbers."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax

from rsjax._core.checks import show


class Node(eqx.Module):
    """Constructors check their input; JAX rebuilds a node without calling them."""

    # Equinox turns every bound method into a pytree, which costs a tenth of a fast price.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        # A default that is left on the class makes another tree, and so another compiled program.
        for field in dataclasses.fields(self):
            self.__dict__.setdefault(field.name, field.default)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields replaced, unchecked. Users have `dataclasses.replace`."""
        clone = object.__new__(type(self))
        clone.__dict__.update(self.__dict__, **changes)
        return clone

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        items = [
            f"{name}={repr(value) if isinstance(value, Node) else show(value)}"
            for name, value in values.items()
            if value is not None and not name.startswith("_")
        ]
        line = f"{type(self).__name__}({', '.join(items)})"
        if len(line) <= 96:
            return line
        body = "".join(f"\n{item}," for item in items).replace("\n", "\n    ")
        return f"{type(self).__name__}({body}\n)"


@jax.tree_util.register_static
class Count(int):
    """An integer that is part of the tree's structure, in a field that may also hold an array."""


@jax.tree_util.register_static
class Word(str):
    """A string that is part of the tree's structure, in a field that may also hold an array."""
