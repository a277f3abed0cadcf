"""TOML settings, checked against a dataclass."""

import dataclasses
import tomllib
import types
import typing
from pathlib import Path
from typing import Any, TypeVar

from ..._utils.validation import choice
from ..text import read_text

Settings = TypeVar("Settings")
_LIMIT = 1_000_000
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", dict: "a table"}


def read_config(path: Path, schema: type[Settings]) -> Settings:
    """A ``schema`` with the file's keys as its fields. Keys that the file leaves out keep their defaults."""
    text = read_text(path, _LIMIT)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; write a Windows path in 'single quotes'" if "\\" in text else ""
        raise ValueError(f"{path} is not valid TOML: {error}{hint}") from None
    hints = typing.get_type_hints(schema)
    try:
        for key, value in table.items():
            kind = hints[choice("key", key, hints)]
            if not _fits(value, kind):
                raise ValueError(f"{key} must be {_describe(kind)}, got {value!r}")
        for field in dataclasses.fields(schema):  # type: ignore[arg-type]
            if field.name not in table and field.default is field.default_factory is dataclasses.MISSING:
                raise ValueError(f"the key {field.name} is missing")
        return schema(**table)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _fits(value: Any, kind: Any) -> bool:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin is types.UnionType:
        return any(_fits(value, part) for part in parts)
    if origin is list:
        return isinstance(value, list) and all(_fits(item, parts[0]) for item in value)
    return type(value) is origin or (origin is float and type(value) is int)


def _describe(kind: Any) -> str:
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin is types.UnionType:
        return " or ".join(_describe(part) for part in parts if part is not type(None))
    return f"a list, each item {_describe(parts[0])}" if origin is list else _KINDS[origin]
