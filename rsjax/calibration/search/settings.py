"""The options of a calibration, checked before any work is done."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rsjax._core.checks import choice, one_number, show, whole
from rsjax.calibration.search.families import MOST_REGIMES
from rsjax.calibration.search.objective import LOSSES
from rsjax.models.leverage import KINDS

WEIGHTS = ("equal", "spread", "vega")
MOST_STARTS = 10_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword options of `calibrate`, which describes them."""

    regimes: int | None = None
    switch_jumps: bool = True
    fit_regime: bool = False
    weights: str = "equal"
    loss: str = "squared"
    loss_scale: float = 0.5
    min_maturity: float | None = None
    max_maturity: float | None = None
    min_delta: float | None = None
    max_delta: float | None = None
    fix: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    penalty: float = 0.0
    starts: int | None = None
    holdout: float = 0.2
    seed: int = 0
    # The repr is in the fingerprint of a saved batch, and that of an optimiser holds addresses.
    optimizer: Any = field(default=None, repr=False)
    leverage: str | None = field(default=None, repr=False)
    single_precision: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "weights": choice("weights", self.weights, WEIGHTS),
            "loss": choice("loss", self.loss, LOSSES),
            "loss_scale": one_number("loss_scale", self.loss_scale, above=0),
            "penalty": one_number("penalty", self.penalty, at_least=0),
            "holdout": one_number("holdout", self.holdout, at_least=0, at_most=0.5),
            "seed": whole("seed", self.seed, at_least=0),
        }
        hint = ": it is of the option out of the money, and 2 delta is 0.02"
        rules: dict[str, dict[str, Any]] = {
            "min_maturity": {"at_least": 0},
            "max_maturity": {"above": 0, "at_least": self.min_maturity},
            "min_delta": {"at_least": 0, "below": 0.5, "hint": hint},
            "max_delta": {"above": self.min_delta or 0, "at_most": 1, "hint": hint},
        }
        for name, rule in rules.items():
            if getattr(self, name) is not None:
                checked[name] = one_number(name, getattr(self, name), **rule)
        if self.leverage is not None:
            checked["leverage"] = choice("leverage", self.leverage, KINDS)
        if self.regimes is not None:
            checked["regimes"] = whole("regimes", self.regimes, at_least=1, at_most=MOST_REGIMES)
        if self.starts is not None:
            checked["starts"] = whole("starts", self.starts, at_least=1, at_most=MOST_STARTS)
        for name in ("switch_jumps", "fit_regime", "single_precision"):
            if not isinstance(flag := getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, got {show(flag)}")
        for name in ("fix", "bounds"):
            if not isinstance(given := getattr(self, name) or {}, Mapping):
                raise ValueError(f"{name} must be a dict by parameter name, got {show(given)}")
            checked[name] = dict(given)
        methods = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, methods)):
            given = getattr(self.optimizer, "__name__", None) or show(self.optimizer)
            raise ValueError(
                "optimizer must be an optax optimiser, such as optax.adam(0.05) or optax.lbfgs() "
                f"with its brackets, got {given}"
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
