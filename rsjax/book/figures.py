"""A book's jobs run side by side, and their results gathered by trade and in total."""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from rsjax._core.progress import listening
from rsjax.book.batches import Job
from rsjax.book.positions import grouped
from rsjax.contracts import Knock
from rsjax.execution.executor import derivatives
from rsjax.execution.threads import side_by_side
from rsjax.greeks.table import PARAMETERS, By
from rsjax.methods.base import Sensitivities
from rsjax.models import Model
from rsjax.pricing.prices import set_up

Result = TypeVar("Result")
Report = Callable[[float], None] | None
"""Told the share of the work that is done."""


def for_each(
    work: Callable[[int], Result], jobs: Sequence[Job], report: Report = None
) -> list[Result]:
    """`work` of each job's index."""
    found: list[Any] = [None] * len(jobs)
    costs = np.array(list(map(_cost, jobs)))
    done, lock = np.zeros(len(jobs)), threading.Lock()

    def run(index: int) -> None:
        def tell(share: float) -> None:
            with lock:
                done[index] = max(done[index], share)
                if report is not None:
                    report(float(np.average(done, weights=costs)))

        with listening(report and (lambda share: tell(0.95 * share))):
            found[index] = jax.device_get(work(index))
        tell(1)

    def haste(queue: list[int]) -> tuple[bool, float]:
        how = jobs[queue[0]].method.batching
        return not how.is_sampled, how.overhead

    # The longest go first, so that none is left to run alone at the end.
    side_by_side(run, sorted(grouped(range(len(jobs)), lambda i: _program(jobs[i])), key=haste))
    return found


def _cost(job: Job) -> float:
    """Roughly, for the report."""
    how = job.method.batching
    return (
        how.overhead + len(job.rows) if how.is_sampled else 1 + len(job.rows) / max(how.overhead, 1)
    )


def _program(job: Job) -> Hashable:
    """Jobs that may share a compiled program agree on this, so no thread waits for another."""
    contract = job.contract
    if not isinstance(contract, Knock):
        return type(job.method), type(contract)
    return type(job.method), Knock, contract.dates is None


def sensitivities(model: Model, job: Job, wanted: Sequence[By]) -> Sensitivities:
    method, model, spot = set_up(model, job.contract, job.spot, job.method)
    return derivatives(method, model, job.contract, spot, tuple(wanted))


class Total(NamedTuple):
    """A sum of figures. Their sampling errors add with their signs, and all others without."""

    value: Any
    noise: np.ndarray
    """The signed parts of the sampling error, along a last axis."""
    bias: Any

    @property
    def error(self) -> Any:
        return np.hypot(np.linalg.norm(self.noise, axis=-1), self.bias)

    def less(self, other: "Total") -> "Total":
        return Total(self.value - other.value, self.noise - other.noise, self.bias + other.bias)


class Figures:
    """By name, for one unit of each trade along a last axis: what was `found`, and its `error`."""

    def __init__(self, quantities: Sequence[float], ladder: tuple[int, ...] = ()) -> None:
        self.quantities, self.shape = np.asarray(quantities, float), (*ladder, len(quantities))
        self.found: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self.shape))
        self.error: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self.shape))
        self.error_ratio = np.zeros(self.shape)
        self._noise: dict[str, Any] = defaultdict(lambda: np.zeros(1))
        self._bias: dict[str, Any] = defaultdict(float)

    def add(self, job: Job, name: str, found: Any, error: Any, noise: Any = None) -> None:
        """One figure of a job's prices, with any `Sensitivities.noise`."""
        held, error = job.signs * self.quantities[job.rows], self._real(job, error)
        np.add.at(self.found[name].T, job.rows, (job.signs * self._real(job, found)).T)
        np.add.at(self.error[name].T, job.rows, error.T)
        if noise is not None:
            noise = self._real(job, np.moveaxis(noise, -1, 0), noise.shape[-1])
            self._noise[name] = self._noise[name] + np.moveaxis(noise @ held, 0, -1)
            error = np.sqrt(np.maximum(error**2 - (noise**2).sum(axis=0), 0))
        self._bias[name] = self._bias[name] + error @ np.abs(held)

    def add_all(self, job: Job, result: Sensitivities, names: Mapping[str, By]) -> None:
        """A job's prices and Greeks. Each of the model's numbers has a name of its own."""
        for name, by in {"price": (), **names}.items():
            found, error, noise = result.found[by], result.error[by], (result.noise or {}).get(by)
            if by != PARAMETERS:
                self.add(job, name, found, error, noise)
                continue
            for (label, x), (_, y) in zip(_by_number(found), _by_number(error), strict=True):
                self.add(job, label, x, y)
        if result.error_ratio is not None:
            np.maximum.at(self.error_ratio.T, job.rows, self._real(job, result.error_ratio).T)

    def total(self, name: str) -> "Total":
        bias = self._bias[name] + np.zeros(self.shape[:-1])
        return Total(
            self.found[name] @ self.quantities, self._noise[name] + 0 * bias[..., None], bias
        )

    def _real(self, job: Job, values: Any, *more: int) -> np.ndarray:
        """Without the padding."""
        values, ladder = np.asarray(values), self.shape[:-1]
        if values.ndim == len(more) + len(ladder):
            values = values[..., None]
        return np.broadcast_to(values, (*more, *ladder, job.size))[..., job.places]


def gathered(
    quantities: Sequence[float],
    jobs: Sequence[Job],
    results: Sequence[Sensitivities],
    names: Mapping[str, By],
    ladder: tuple[int, ...] = (),
) -> Figures:
    """The jobs' prices, and their Greeks of these `names`."""
    figures = Figures(quantities, ladder)
    for job, result in zip(jobs, results, strict=True):
        figures.add_all(job, result, names)
    # A difference of legs may fall below zero by their errors.
    rows = np.concatenate([np.zeros(0, int), *(job.rows[job.signs < 0] for job in jobs)])
    figures.found["price"][..., rows] = np.maximum(figures.found["price"][..., rows], 0)
    return figures


def _by_number(derivatives: Model) -> list[tuple[str, np.ndarray]]:
    """As in "diffusion.sigma[0]"."""
    axes, found = derivatives.generator.ndim - 2, []
    for path, leaf in jax.tree.leaves_with_path(derivatives):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        found += [
            (name + "".join(f"[{i}]" for i in index), leaf[..., *index])
            for index in np.ndindex(leaf.shape[axes:])
        ]
    return found
