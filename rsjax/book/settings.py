"""Settings of the methods, as they are typed."""

from collections.abc import Sequence
from typing import Any

from rsjax.book.trades import TRUTHS, known_name
from rsjax.methods import METHODS


def read_settings(pairs: Sequence[str]) -> dict[str, Any]:
    """Settings from words such as "paths=1e6", "sobol=true" or "grid.steps=200"."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = (part.strip().lower() for part in pair.partition("="))
        if not name or not text:
            raise ValueError(f"--set takes NAME=VALUE, such as sobol=true, got {pair!r}")
        method, dot, setting = name.rpartition(".")
        owner = known_name("a setting's method", method, METHODS) if dot else ""
        name = owner + dot + setting.replace("-", "_")
        if name in settings:
            raise ValueError(f"the setting {name} is given twice")
        settings[name] = _typed(text)
    return settings


def _typed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return TRUTHS.get(text, text)
