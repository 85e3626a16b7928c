"""pydantic's errors in plain words."""

import re
from collections.abc import Mapping
from typing import Any

from data_contracts.study.settings import (
    Feature,
    LossFunction,
    Model,
    Outcome,
    Pooled,
    Scale,
    Settings,
    Site,
    Study,
    TimedOutcome,
)
from data_contracts.words import listed, nearest, suggestion

Place = tuple[str | int, ...]

_NEEDS = {
    "mapping": ("dict_type", "model_type", "model_attributes_type"),
    "list": ("tuple_type", "list_type"),
    "finite number, with a point for decimals": ("float_type", "float_parsing", "finite_number"),
    "whole number": ("int_type", "int_parsing", "int_from_float", "int_parsing_size"),
    "word or text": ("string_type",),
}
_BOUNDS = {"gt": "more than", "ge": "at least", "lt": "less than", "le": "at most"}
_TIMED = "outcome: {time: days, event: died, horizon: 365}"
_EXAMPLES = {
    "outcome": "outcome: died",
    "model": "model: {path: model.skops}",
    "sites": "sites: {leeds: {role: complete, path: leeds.csv}}",
    "role": "role: complete (or partial, or target)",
    "path": "path: data/leeds.csv",
    "site_column": "site_column: hospital",
    "name": "name: died",
    "time": "time: days",
    "event": "event: died",
    "horizon": "horizon: 365",
    "function": "function: module:name",
}


def place_of(error: Mapping[str, Any]) -> Place:
    return tuple(part for part in error["loc"] if part not in ("(mapping)", "(plain)", "(timed)", "[key]"))


def meant_key(place: Place) -> str | None:
    """The known key that an unknown one is nearest to."""
    keys = _keys_at(place)
    return None if place[-1] in keys else nearest(place[-1], keys)


def describe(error: Mapping[str, Any]) -> str:
    place = place_of(error)
    path = ".".join(f"item {part + 1}" if isinstance(part, int) else part for part in place)
    return f"{path}: {fact_of(error)}"


def unknown_key(place: Place) -> str:
    keys, key = _keys_at(place), str(place[-1])
    if len(place) == 1 and key in Site.model_fields:
        return "unknown key here. It is a site's setting: put it under each site that needs it."
    if len(place) == 1 and key in TimedOutcome.model_fields:
        return f"unknown key here. It belongs to the outcome, as in `{_TIMED}`."
    if place[0] == "outcome" and key in Outcome.model_fields:
        return f"a time to event has no '{key}'. Write it as in `{_TIMED}`."
    if len(place) > 1 and key in _keys_at(("",)) and not meant_key(place):
        return "unknown key here. It is set for the whole study: move it to the top level."
    return f"unknown key.{suggestion(key, keys) or f' The keys here are {listed(keys, 30)}.'}"


def fact_of(error: Mapping[str, Any]) -> str:
    place = place_of(error)
    kind, context, given = error["type"], error.get("ctx", {}), error["input"]
    if kind == "extra_forbidden":
        return unknown_key(place)
    if kind == "missing":
        return f"this key is required. Add it, as in `{_EXAMPLES[str(place[-1])]}`."
    if kind == "value_error":
        return f"{context['error']}."
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"])
        return f"must be {context['expected']}, not {_shown(given)}.{suggestion(given, choices)}"
    if kind == "too_short":
        return "must not be empty."
    if kind.startswith("bool"):
        return f"must be true or false, not {_shown(given)}."
    for key, words in _BOUNDS.items():
        if key in context:
            hint = " It is a share: write 0.05 or 5%." if key == "le" else ""
            return f"must be {words} {context[key]:g}, not {_shown(given)}.{hint}"
    for need, kinds in _NEEDS.items():
        if kind in kinds:
            return f"must be a {need}, not {_shown(given)}."
    return f"{error['msg']}."


def _keys_at(place: Place) -> list[str]:
    if len(place) > 1 and place[0] == "outcome":
        return [*Outcome.model_fields, *TimedOutcome.model_fields]
    sections: dict[object, type[Settings]] = {
        "model": Model,
        "loss": LossFunction,
        "features": Feature,
        "pooled": Pooled if len(place) == 2 else Scale,
        "sites": Site if len(place) == 3 else Scale,
    }
    section = Study if len(place) == 1 else sections[place[0]]
    return [key for key in section.model_fields if key != "folder"]


def _shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "a mapping"
    return "nothing" if value is None else listed([value[:60] if isinstance(value, str) else value])
