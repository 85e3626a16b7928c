"""YAML read as its author meant it.

YAML 1.1 turns the country NO into false, the code 010 into 8 and the version 1.10 into 1.1. Here a bare word
is a number only if the number prints back as that word, keys are always text, and no tag builds an object.
Settings that need a number or a boolean convert the text later.
"""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from data_contracts import limits
from data_contracts.errors import StudyError

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_BOOLEANS = {"true": True, "false": False}


def read_yaml(path: Path) -> tuple[Any, list[str]]:
    """The file's content, and a problem for each key that is given twice."""
    text = _read_text(path)
    try:
        _check_size(text)
        root = yaml.compose(text, Loader=_LOADER)
    except yaml.YAMLError as error:
        raise StudyError(f"{path.name}{_syntax_problem(error, text)}") from None
    problems: list[str] = []
    return (None if root is None else _build(root, problems)), list(dict.fromkeys(problems))


def scalar(word: str) -> bool | int | float | str:
    """What a word without quotes stands for."""
    if word.lower() in _BOOLEANS:
        return _BOOLEANS[word.lower()]
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", word):
        return int(word)
    if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?", word) and repr(float(word)) == word:
        return float(word)
    return word


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.STUDY_BYTES + 1)
    except OSError as error:
        raise StudyError(
            f"{path}: the study file cannot be read: {error.strerror}.\n"
            "  Give the path of a YAML file. `fushap init` writes one."
        ) from None
    if len(data) > limits.STUDY_BYTES:
        raise StudyError(
            f"{path.name}: a study file may hold {limits.STUDY_BYTES // 2**20} MB at most. Is this a table?"
        )
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise StudyError(f"{path.name}, line {line}: this is not UTF-8 text. Save it as UTF-8.") from None


def _check_size(text: str) -> None:
    """Count the events, so that a bomb is refused before anything is built."""
    anchors: dict[str, tuple[int, int]] = {}  # values and depth
    opened: list[list[Any]] = [[None, 0, 0]]  # anchor, values before it, deepest level reached
    values = 0
    for event in yaml.parse(text, Loader=_LOADER):
        line = event.start_mark.line + 1 if event.start_mark else 1
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append([event.anchor, values, len(opened)])
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, deepest = opened.pop()
            anchors[anchor] = (values - before, deepest - len(opened) + 1)
            opened[-1][2] = max(opened[-1][2], deepest)
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == entry[0] for entry in opened):
                raise StudyError(f"line {line}: the alias *{event.anchor} contains itself. Write it out.")
            size, depth = anchors.get(str(event.anchor), (1, 0))
            values += size
            opened[-1][2] = max(opened[-1][2], len(opened) - 1 + depth)
        elif isinstance(event, yaml.ScalarEvent):
            weight = 1 + len(event.value) // 100
            anchors[str(event.anchor)] = (weight, 0)
            values += weight
        if opened[-1][2] > limits.STUDY_DEPTH:
            raise StudyError(f"line {line}: a study file may nest {limits.STUDY_DEPTH} levels deep at most.")
        if values > limits.STUDY_VALUES:
            raise StudyError(
                f"line {line}: a study file may hold {limits.STUDY_VALUES:,} values at most, "
                "with its aliases written out."
            )


def _build(node: yaml.Node, problems: list[str]) -> Any:
    if not re.fullmatch(r"tag:yaml.org,2002:\w+", node.tag) and node.value not in ("!", "&", "*"):
        problems.append(
            f"line {node.start_mark.line + 1}: a study file takes no tags. Put the text in quotes."
        )
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, problems)
    if isinstance(node, yaml.SequenceNode):
        items = [_build(item, problems) for item in node.value]
        words = [item.value for item in node.value if isinstance(item, yaml.ScalarNode)]
        # In a list, `null` is a word, and one word makes words of all: [1, 2, 3+].
        is_text = len(words) == len(items) and any(isinstance(item, str | None) for item in items)
        return words if is_text else items
    assert isinstance(node, yaml.ScalarNode)
    written = node.end_mark.index - node.start_mark.index
    if node.style or (node.tag.endswith(":str") and written >= len(f"!!str {node.value}") and node.value):
        return node.value
    return None if node.value in ("", "~", "null") else scalar(node.value)


def _mapping(node: yaml.MappingNode, problems: list[str]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for key, value in node.value:
        line = key.start_mark.line + 1
        content = _build(value, problems)
        if not isinstance(key, yaml.ScalarNode):
            problems.append(f"line {line}: a key must be text. Put it in quotes.")
        elif key.tag.endswith(":merge"):
            for part in reversed(content) if isinstance(content, list) else [content]:
                if isinstance(part, dict):
                    merged |= part
                else:
                    problems.append(f"line {line}: '<<' must be followed by the alias of a mapping.")
        elif key.value in own:
            problems.append(
                f"line {line}: '{key.value}' is given twice, first on line {lines[key.value]}. Keep one."
            )
        else:
            own[key.value], lines[key.value] = content, line
    return merged | own


def _syntax_problem(error: yaml.YAMLError, text: str) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return ": this is not a YAML text file. Give the study file, which `fushap init` writes."
    line = error.problem_mark.line
    if "\t" in "".join(text.splitlines()[line : line + 1]):
        way_out = "Indent with spaces, not tabs."
    elif pasted := re.search(r"(?m)(?:^ *|:)\xa0", text):
        line = text.count("\n", 0, pasted.start())
        way_out = "This line has a no-break space, as pasted text often does. Type an ordinary space there."
    elif "depth" in str(error.problem):
        way_out = f"A study file may nest {limits.STUDY_DEPTH} levels deep at most."
    elif "document" in str(error.context):
        way_out = "Keep one study in a file, with no '---' after it."
    else:
        way_out = (
            "Check the indentation and the brackets, and put quotes around text that holds : # * ? or >."
        )
    return f", line {line + 1}: this is not valid YAML: {error.problem}.\n  {way_out}"
