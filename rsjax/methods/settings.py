"""Which method prices a trade, and which of the methods in use gets each setting."""

import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from rsjax.contracts import Contract
from rsjax.methods import METHODS, Method, choose
from rsjax.models import Model


def name_of(method: Method) -> str:
    names = (name for name, kind in METHODS.items() if type(method) is kind)
    return next(names, type(method).__name__)


def default_method(model: Model, contract: Contract, settings: Mapping[str, Any]) -> str:
    """The best method's name. Under a random variance, Monte Carlo's settings choose it too."""
    best = name_of(choose(model, contract, None))
    if best != "grid" or not model.factors:
        return best
    sampled = any(_takes("monte-carlo", key) for key in settings)
    gridded = any(_takes("grid", key) and not _takes("monte-carlo", key) for key in settings)
    return "monte-carlo" if sampled and not gridded else best


def _takes(method: str, key: str) -> bool:
    owner, _, setting = key.rpartition(".")
    return owner in ("", method) and setting in settings_of(method)


def settings_of(method: str) -> dict[str, Any]:
    """What a method's constructor takes, with the defaults."""
    parameters = inspect.signature(METHODS[method].__init__).parameters
    return {name: x.default for name, x in parameters.items() if x.default is not x.empty}


def make_methods(names: list[str], settings: Mapping[str, Any]) -> dict[str, Method]:
    """The methods in use, each setting going to exactly one of them."""
    arguments: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, given in settings.items():
        setting = key.rpartition(".")[2]
        takers = [name for name in names if _takes(name, key)]
        if not takers:
            raise ValueError(_misplaced(key, names))
        if len(takers) > 1:
            either = " or ".join(f"--set {name}.{setting}={given}" for name in takers)
            raise ValueError(
                f"{setting} is a setting of more than one method in use: give {either}"
            )
        if setting in arguments[takers[0]]:
            raise ValueError(f"the setting {setting} is given twice")
        if isinstance(settings_of(takers[0])[setting], bool):
            if given not in (0, 1):
                raise ValueError(f"{setting} must be true or false, got {given!r}")
            given = bool(given)
        arguments[takers[0]][setting] = given
    return {name: METHODS[name](**given) for name, given in arguments.items()}


def rough(method: Method) -> Method:
    """The method at its `rough` settings, unless it has any but its defaults."""
    kind = type(method)
    is_default = kind in METHODS.values() and eqx.tree_equal(method, kind())
    return kind(**method.rough) if is_default else method


def _misplaced(key: str, names: list[str]) -> str:
    offers = (f"{name} takes {', '.join(settings_of(name)) or 'none'}" for name in names)
    owners = [name for name in METHODS if key in settings_of(name)]
    hint = f" It belongs to --method {' or '.join(owners)}." if owners else ""
    return f"the setting {key} does not apply here: {'; '.join(offers)}.{hint}"
