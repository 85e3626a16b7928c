"""The kinds of value that the study file holds, with the short forms that people write."""

import codecs
import re
from collections.abc import Callable, Iterable
from datetime import date, datetime, timedelta
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictFloat, StrictInt, StrictStr

from data_contracts.words import tidy

Value = StrictBool | StrictInt | StrictFloat | StrictStr
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_UNITS = "s|m|h|d|w|y|seconds?|minutes?|hours?|days?|weeks?|years?"
_NUMBER = r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?\d+)?"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "bar": "|", "space": " "}


class Comparison(NamedTuple):
    """A `recode` such as `num > 0`. It is matched against a pattern, and never run."""

    column: str
    operator: str
    number: float


def parse_comparison(text: str) -> Comparison:
    match = re.fullmatch(rf"([^<>=!]*)(<=|>=|==|!=|<|>|=)\s*({_NUMBER})\s*", text)
    if not match:
        raise ValueError("must map values, as in {1: M, 2: F}, or compare with a number, as in 'num > 0'")
    return Comparison(match[1].strip(), "==" if match[2] == "=" else match[2], float(match[3]))


class Bound(NamedTuple):
    """A comparison in `where`, such as `>= 2015-01-01`."""

    operator: str
    limit: float | date  # or a datetime, which is a date


def parse_bounds(values: Iterable[object]) -> list[Bound] | None:
    """The comparisons, or None if any of the values is a plain one."""
    bounds = []
    for value in values:
        if not (match := re.fullmatch(r"\s*(<=|>=|==|!=|<|>)\s*(.+?)\s*", str(value))):
            return None
        try:
            bounds.append(Bound(match[1], _limit(match[2])))
        except ValueError:
            return None
    return bounds


def _limit(text: str) -> float | date:
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if not re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", text):
        raise ValueError(text)
    return date.fromisoformat(text) if len(text) == 10 else datetime.fromisoformat(text)


def parse_duration(text: str) -> timedelta:
    match = re.fullmatch(rf"(\d{{1,6}}(?:\.\d+)?) ?({_UNITS})", text)
    if not match or not float(match[1]):
        raise ValueError("must be a duration such as 30d, in s, m (minutes), h, d, w or y")
    return timedelta(seconds=float(match[1]) * _SECONDS[match[2][0]])


def as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def population(value: Any) -> Any:
    """The word all, or names. A site that is called all is written in a list."""
    names = as_list(value)
    if not isinstance(names, list | tuple) or not all(isinstance(as_text(name), str) for name in names):
        raise ValueError("must be the word all, or a list of labelled sites")
    if not names:
        raise ValueError("must name at least one site")
    return value if value == "all" else tuple(map(as_text, names))


def _printable(text: str) -> str:
    if not tidy(text):
        raise ValueError("must not be empty")
    if "\0" in text:
        raise ValueError("must not hold a null character")
    return text


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _horizon(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(rf"{_NUMBER} ?[^\W\d]+", value):
        raise ValueError(
            "must be a plain number, in the units of the times: 365 for a year, if they are days"
        )
    return _not_boolean(value)


def _share(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"\d+(\.\d+)? ?%", value):
        return float(value[:-1]) / 100
    return _not_boolean(value)


def _single(value: Any) -> Any:
    if not isinstance(value, str | int | float):
        raise ValueError("must be one word or number")
    return value


def _one_type(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """A column has one type, so its categories have too."""
    kinds = {type(value) for value in values}
    if len(kinds) > 1:
        values = tuple(map(float if kinds == {int, float} else as_text, values))
    if not values:
        raise ValueError("must list at least one value")
    if len({tidy(value) if isinstance(value, str) else value for value in values}) < len(values):
        raise ValueError("lists a value twice")
    return values


def _readable_by(parse: Callable[[str], object]) -> AfterValidator:
    """The text is kept as it was written, since a manifest holds it."""

    def check(text: str) -> str:
        parse(text)
        return text

    return AfterValidator(check)


def _function(text: str) -> str:
    if not re.fullmatch(r"[^:\s/\\]+:[\w.]+", text):
        raise ValueError("must be written module:name, for a module beside the study file or installed")
    return text


def _encoding(name: str) -> str:
    try:
        "a".encode(name).decode(name)
        codecs.getincrementaldecoder(name)
    except (LookupError, ValueError):
        raise ValueError("must name a text encoding, such as utf-8, cp1252 or cp1250") from None
    return name


def _separator(text: str) -> str:
    character = _SEPARATORS.get(text.lower(), text)
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0' or character.isalnum():
        raise ValueError("must be one character, such as ';', or the word tab or space")
    return character


def _path(text: str) -> str:
    if re.match(r"\w{2,}://", text):
        raise ValueError("must be a file on this machine, not an address. Download the file first")
    return text


_AS_TEXT = BeforeValidator(as_text, json_schema_input_type=str | float | bool)
Name = Annotated[str, _AS_TEXT, AfterValidator(_printable)]
Names = Annotated[tuple[Name, ...], BeforeValidator(as_list, json_schema_input_type=list[Name] | Name)]
SomeNames = Annotated[
    tuple[Name, ...], Field(min_length=1), BeforeValidator(as_list, json_schema_input_type=list[Name] | Name)
]
FilePath = Annotated[Name, AfterValidator(_path)]
FilePaths = Annotated[
    tuple[FilePath, ...],
    Field(min_length=1),
    BeforeValidator(as_list, json_schema_input_type=list[str] | str),
]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Horizon = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_horizon)]
Level = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
EventCodes = Annotated[
    tuple[Count, ...],
    BeforeValidator(
        lambda codes: () if codes is None else as_list(codes), json_schema_input_type=list[Count] | Count
    ),
    AfterValidator(lambda codes: tuple(sorted(set(codes)))),
]
Seed = Annotated[int, Field(ge=0), BeforeValidator(_not_boolean)]
Share = Annotated[
    float,
    Field(ge=0, le=1),
    BeforeValidator(
        _share,
        json_schema_input_type=Annotated[float, Field(ge=0, le=1)] | Annotated[str, Field(pattern="%$")],
    ),
]
OneValue = Annotated[Value, BeforeValidator(_single)]
Values = Annotated[tuple[OneValue, ...], AfterValidator(_one_type)]
Codes = Annotated[tuple[OneValue, ...], BeforeValidator(as_list, json_schema_input_type=list[Value] | Value)]
Duration = Annotated[str, BeforeValidator(as_text), _readable_by(parse_duration)]
ComparisonText = Annotated[str, _readable_by(parse_comparison)]
FunctionName = Annotated[str, AfterValidator(_function)]
Encoding = Annotated[str, _AS_TEXT, AfterValidator(_encoding)]
Separator = Annotated[str, AfterValidator(_separator)]
