"""Describes the keys of a table of options, for `chirpline plugins` and the reference."""

import inspect
import json
from collections.abc import Iterator
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from chirpline.core.options import Options

_NAMES = {bool: "true or false", int: "integer", float: "number", str: "text"}
_SUFFIXES: dict[Any, str] = {tuple: "[]", list: "[]", dict: ".NAME"}
_LIMITS = {"gt": "above", "ge": "from", "lt": "below", "le": "to"}


@dataclass(frozen=True)
class Key:
    name: str
    """Those of a nested table are `table.key`, and those of a list of tables `list[].key`."""
    type: str
    required: bool
    default: Any
    """As JSON holds it."""
    help: str

    @property
    def default_text(self) -> str:
        return "required" if self.required else "" if self.default is None else json.dumps(self.default)


def keys_of(model: type[Options], prefix: str = "", within: tuple[type, ...] = ()) -> Iterator[Key]:
    for name, field in model.model_fields.items():
        # A factory's value may change from call to call, as the present time does.
        default = None if field.is_required() or field.default_factory else field.default
        name = prefix + (field.alias or name)
        yield Key(
            name,
            _type_text(field.annotation) + _limits_text(field),
            field.is_required(),
            to_jsonable_python(default, serialize_unknown=True),
            " ".join((field.description or "").split()),
        )
        for suffix, nested in _nested(field.annotation):
            if nested not in (*within, model):
                yield from keys_of(nested, f"{name}{suffix}.", (*within, model))


def summary_of(provides: type) -> str:
    """The first paragraph of a class's own docstring, or else of its module's."""
    text = provides.__doc__ or getattr(inspect.getmodule(provides), "__doc__", None) or ""
    return " ".join(inspect.cleandoc(text).split("\n\n")[0].split())


def _nested(annotation: Any, suffix: str = "") -> Iterator[tuple[str, type[Options]]]:
    if _is_table(annotation):
        yield suffix, annotation
    inner = _SUFFIXES.get(get_origin(annotation), "")
    for argument in get_args(annotation):
        yield from _nested(argument, suffix + inner)


def _is_table(annotation: Any) -> bool:
    return get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, Options)


def _type_text(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type_text(arguments[0])
    if origin is Literal:
        return " or ".join(json.dumps(choice, default=str) for choice in arguments)
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(_type_text(each) for each in arguments if each is not NoneType))
    if origin in (tuple, list) and arguments:
        return f"[{', '.join('...' if each is ... else _type_text(each) for each in arguments)}]"
    if origin is dict or _is_table(annotation):
        return "table"
    return _NAMES.get(annotation) or getattr(annotation, "__name__", "any").lower()


def _limits_text(field: FieldInfo) -> str:
    limits = {name: getattr(rule, name) for rule in field.metadata for name in _LIMITS if hasattr(rule, name)}
    texts = {name: f"{limit:g}" if isinstance(limit, float) else limit for name, limit in limits.items()}
    words = [f"{word} {texts[name]}" for name, word in _LIMITS.items() if name in texts]
    return f", {' '.join(words)}" if words else ""
