"""Fits of several models to the same data, by name."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, Protocol, TypeVar


class Fit(Protocol):
    @property
    def bic(self) -> float: ...
    def to_dict(self) -> dict[str, Any]: ...


F = TypeVar("F", bound=Fit)


class Comparison(Mapping[str, F]):
    def __init__(self, fits: Mapping[str, F]) -> None:
        self._fits = dict(fits)

    @property
    def fits(self) -> Mapping[str, F]:
        """The fits by name."""
        return dict(self._fits)

    @property
    def best(self) -> F:
        """The fit with the lowest BIC, which charges for parameters."""
        return min(self.values(), key=lambda fit: fit.bic)

    def to_dict(self) -> dict[str, Any]:
        """The best fit as plain data, with all of them by name under "fits"."""
        return self.best.to_dict() | {"fits": {name: fit.to_dict() for name, fit in self.items()}}

    @abc.abstractmethod
    def to_text(self) -> str:
        """What printing shows."""

    def __getitem__(self, name: str) -> F:
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return self.to_text()
