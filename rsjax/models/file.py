"""The model file: JSON that mirrors the constructors."""

import dataclasses
import inspect
import json
from pathlib import Path
from typing import Any

import numpy as np

from rsjax._core.checks import show
from rsjax._core.output import PathLike, write_file
from rsjax._core.pytree import Node
from rsjax.models.model import DATED, Model
from rsjax.models.part import Part, kinds

FORMAT, VERSION = "rsjax-model", 1
LARGEST_FILE = 16 * 2**20


def load_model(path: PathLike) -> Model:
    """Read a model file. A fault in it is a `ValueError` that names the file and the key.

    A class of your own must have been defined already. Opening a file never imports or runs code.

    >>> rs.save_model(rs.Model(rs.BlackScholes(0.2), rate=0.03), "model.json")
    >>> rs.load_model("model.json").diffusion
    BlackScholes(sigma=0.2)
    """
    with open(Path(path), "rb") as file:
        content = file.read(LARGEST_FILE + 1)
    try:
        if len(content) > LARGEST_FILE:
            raise ValueError(f"a model file is at most {LARGEST_FILE // 2**20} MB")
        if not content.strip():
            raise ValueError("the file is empty")
        # Given bytes, json detects UTF-8, UTF-16 and their byte-order marks.
        return model_from_dict(json.loads(content, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"{path}: not valid JSON at {where}: {error.msg}") from None
    except (UnicodeDecodeError, RecursionError):
        raise ValueError(f"{path}: not a model file, which is JSON text") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def save_model(model: Model, path: PathLike) -> None:
    """Write a model file, replacing any old one whole. Every number is kept to the last bit.

    >>> rs.save_model(rs.Model(rs.BlackScholes(0.2)), "model.json")
    >>> print(open("model.json").read())
    { "format": "rsjax-model", "version": 1, "diffusion": {"type": "black_scholes", ...
    """
    write_file(path, model_to_json(model_to_dict(model)))


def model_to_json(document: dict[str, Any]) -> str:
    """The text of a model file, with a line for each part."""
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def model_to_dict(model: Model) -> dict[str, Any]:
    """The contents of a model file."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    document = {"format": FORMAT, "version": VERSION, **_encode(model)}
    # An optimiser leaves the unused diagonal behind.
    rates = np.array(document["generator"])
    np.fill_diagonal(rates, 0)
    document["generator"] = (rates - np.diag(rates.sum(axis=-1))).tolist()
    model_from_dict(document)  # Write nothing that could not be read back.
    return document


def model_from_dict(document: Any) -> Model:
    """The model that the contents of a model file describe."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'not a model file, which is a JSON object with "format": "{FORMAT}"')
    version = document.get("version")
    if isinstance(version, bool) or not isinstance(version, int | float) or version < VERSION:
        raise ValueError(f"version must be {VERSION}, got {show(version)}")
    if version > VERSION:
        raise ValueError(f"version {version} is newer than {VERSION}, which this rsjax reads")
    parts = {key: value for key, value in document.items() if key not in ("format", "version")}
    return _build(Model, parts, "the model")


def _fields(kind: Any) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(kind) if field.init]


def _heading(kind: type[Part]) -> dict[str, str]:
    """What names a class in a file. Where it was defined serves only to tell namesakes apart."""
    if "file_name" in vars(kind):
        return {"type": kind.file_name}
    place = f"{kind.__module__}.{kind.__qualname__}".removesuffix(f".{kind.__name__}")
    return {"type": kind.__name__, "defined_in": place}


def _encode(node: Node) -> dict[str, Any]:
    document: dict[str, Any] = _heading(type(node)) if isinstance(node, Part) else {}
    for field in _fields(node):
        value, where = getattr(node, field.name), f"{type(node).__name__}.{field.name}"
        if field.name in document:
            raise ValueError(f"a model file cannot hold {where}, since it uses that key itself")
        if field.metadata.get("static"):
            if not isinstance(value, str | int | float | None):
                raise ValueError(f"a model file cannot hold {where}, which is {show(value)}")
            document[field.name] = value
        elif field.name == "diffusion" and len(value.parts) > 1:
            document[field.name] = list(map(_encode, value.parts))
        elif value is not None:
            is_node = isinstance(value, Node)
            document[field.name] = _encode(value) if is_node else np.asarray(value).tolist()
    return document


def _decode(key: str, value: Any) -> Any:
    if key == "diffusion" and isinstance(value, list):
        return [_decode(key, part) if isinstance(part, dict) else part for part in value]
    if not isinstance(value, dict):
        return value
    if key == "cash_dividends":  # A file's default is not the constructor's.
        value = {"escrow": "all"} | value
    if key in DATED:
        return _build(DATED[key], value, key)
    heading = {name: value[name] for name in ("type", "defined_in") if name in value}
    arguments = {name: item for name, item in value.items() if name not in heading}
    return _build(_kind(key, heading), arguments, f"{key} ({heading['type']})")


def _kind(key: str, heading: dict[str, Any]) -> type[Part]:
    """The class that a heading names, among those that exist. A class defined again is the last."""
    known = {
        tuple(_heading(kind).values()): kind
        for kind in kinds()
        if "file_name" in vars(kind) or not kind.__module__.startswith("rsjax.")
    }
    named = {names: kind for names, kind in known.items() if names[0] == heading.get("type")}
    if not named:
        built_in = ", ".join(sorted(names[0] for names in known if len(names) == 1))
        raise ValueError(
            f"the type of {key} must be one of {built_in}, got {show(heading.get('type'))}: if "
            "that is a class of your own, define or import it before you open the file"
        )
    chosen = [kind for kind in named.values() if len(named) == 1 or _heading(kind) == heading]
    if not chosen:
        places = " and ".join(names[-1] for names in named)
        raise ValueError(
            f"the type of {key} is {heading['type']}, but classes of that name are defined in "
            f'{places}: set "defined_in" to the one that you mean'
        )
    return chosen[0]


def _build(kind: Any, arguments: dict[str, Any], where: str) -> Any:
    known = [field.name for field in _fields(kind)]
    for key in arguments:
        if key not in known:
            raise ValueError(f"unknown key {show(key)} in {where}, which takes {', '.join(known)}")
    for key, taken in inspect.signature(kind.__init__).parameters.items():
        if key in known and key not in arguments and taken.default is taken.empty:
            raise ValueError(f"{where} lacks the key {key!r}")
    try:
        return kind(**{key: _decode(key, value) for key, value in arguments.items()})
    except TypeError as error:
        raise ValueError(f"{where} cannot be made from its fields: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise ValueError(f"the key {show(key)} is given twice")
        document[key] = value
    return document
