"""Turning pydantic's findings into one message for the person who wrote the YAML."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ticodm.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], values: Mapping[str, Any], source: str) -> Model:
    """Build the model, or raise one InputError that lists every fault in `source`."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = " ".join(_describe(model, fault) for fault in error.errors())
        raise InputError(f"{source}: {faults}") from None


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them when none is near."""
    names = sorted(choices)
    nearest = get_close_matches(name.lower(), names, n=1)
    return f"Did you mean `{nearest[0]}`?" if nearest else f"Choose from {', '.join(names)}."


def _describe(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    location = [part for part in fault["loc"] if part != "[key]"]
    key = ".".join(map(str, location))
    if fault["type"] == "extra_forbidden":
        keys = _section(model, location[:-1]).model_fields
        return f"Unknown key `{key}`. {suggest(str(location[-1]), keys)}"
    if fault["type"] == "missing":
        return f"The key `{key}` is missing."
    if fault["type"] == "string_type" and isinstance(fault["input"], int | float):
        return f"`{key}` must be text: put it in quotes."
    if fault["type"] == "value_error":
        return f"`{key}`: {fault['ctx']['error']}."
    if fault["type"] in ("model_type", "dict_type"):
        return f"`{key}` must hold `key: value` pairs, not {fault['input']!r}."
    return f"`{key}`: {fault['msg']}, not {fault['input']!r}."


def _section(model: type[BaseModel], location: Iterable[Any]) -> type[BaseModel]:
    """The model that validates the mapping at this location."""
    parts = iter(location)
    for part in parts:
        model, containers = next(_models_in(model.model_fields[part].annotation))
        for _ in range(containers):
            next(parts)
    return model


def _models_in(annotation: Any, containers: int = 0) -> Iterator[tuple[type[BaseModel], int]]:
    """Each model inside an annotation, with the number of lists and dicts around it."""
    origin = getattr(annotation, "__origin__", None)
    if origin is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, containers
    for argument in get_args(annotation):
        yield from _models_in(argument, containers + (origin in (list, dict)))
