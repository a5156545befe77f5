"""A model's parameters as a DataFrame, or as HTML for notebooks."""

import dataclasses
import html
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rsjax._core.display import are_numbers, html_table
from rsjax._core.pytree import Node
from rsjax.models.part import Part

if TYPE_CHECKING:
    import pandas as pd


def model_table(model: Any) -> "pd.DataFrame":
    """A row for each parameter. In a batch of models, such as `Greeks.parameters`, for each."""
    import pandas as pd

    if not are_numbers(jax.tree.leaves(model)):
        raise ValueError("a table needs numbers: make it outside jit, grad and vmap")
    batch = model.generator.shape[:-2]
    tables = {}
    for place in np.ndindex(batch):
        one = jax.tree.map(lambda leaf, place=place: np.asarray(leaf)[place], model)
        rows = dict(_parameters(one))
        table = pd.DataFrame(rows.values(), list(rows), _headings(one))
        tables[place] = table.rename_axis("parameter")
    return pd.concat(tables) if batch else tables[()]


def model_html(model: Any) -> str | None:
    if not are_numbers(jax.tree.leaves(model)) or np.ndim(model.generator) != 2:
        return None
    headings = _headings(model)
    rows = [
        [name, *(f"{values[heading]:.6g}" if heading in values else "" for heading in headings)]
        for name, values in _parameters(model)
    ]
    parts = list(_part_names(model))
    if model.regimes > 1:
        today = f", today in regime {model.regime:d}" if isinstance(model.regime, int) else ""
        parts.append(f"{model.regimes} regimes{today}")
    table = html_table([["", *headings], *rows])
    return f"<p><b>Model</b>: {html.escape(', '.join(parts))}</p>{table}"


def _headings(model: Any) -> list[str]:
    return ["value"] if model.regimes == 1 else ["shared", *_regime_names(model)]


def _regime_names(model: Any) -> list[str]:
    return [f"regime {index}" for index in range(model.regimes)]


def _parts(node: Node, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every part and number below `node`, with its dotted name."""
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        if value is not None and field.init and not field.metadata.get("static"):
            yield prefix + field.name, value
            if isinstance(value, Part):
                yield from _parts(value, f"{prefix}{field.name}.")


def _part_names(model: Any) -> Iterator[str]:
    for name, part in _parts(model):
        if name == "curves":
            yield "market curves"
        elif name == "cash_dividends":
            yield "cash dividends"
        elif name == "leverage":
            yield f"{part.kind} leverage"
        elif name == "diffusion":
            yield " + ".join(type(x).__name__ for x in part.parts)
        elif name == "jumps":
            yield type(part).__name__
        elif isinstance(part, Node) and not name.startswith("diffusion."):
            yield f"{type(part).__name__} {name.rpartition('.')[2]}"


def _parameters(model: Any) -> Iterator[tuple[str, Mapping[str, float]]]:
    """Each parameter under the headings where it has a value. The chain comes last."""
    headings, names = _headings(model), _regime_names(model)
    for name, value in _parts(model):
        if not isinstance(value, Node) and name not in ("generator", "regime", "switch_jumps"):
            values = np.ravel(value).tolist()
            yield name, dict(zip(names if len(values) > 1 else headings[:1], values, strict=True))
    if model.regimes == 1:
        return
    if not isinstance(model.regime, int):
        yield "probability today", dict(zip(names, np.asarray(model.regime).tolist(), strict=True))
    for words, matrix in ("switching rate", model.generator), ("switch jump", model.switch_jumps):
        for to, column in enumerate([] if matrix is None else np.asarray(matrix).T.tolist()):
            yield f"{words} to {to}", {names[i]: x for i, x in enumerate(column) if i != to}
