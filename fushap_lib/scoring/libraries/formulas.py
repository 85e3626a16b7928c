"""The columns and the levels in a formula of patsy's or formulaic's."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fushap_lib.scoring.columns import Levels

# One column, perhaps quoted, perhaps as a category.
_BARE_COLUMN = re.compile(r"(C\(\s*)?(Q\(.*?\)|`.*?`|[^()]+?)(?(1)\s*(,.*)?\))")


def variables(code: str, frame: Any) -> list[str]:
    """The columns that a piece of a formula reads. The training `frame` tells them from its other names."""
    if frame is not None and code in frame:
        return [code]
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`(.*?)`", lambda name: f"Q({name[1]!r})", code))))
    except SyntaxError:
        return [code]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    names = [ast.literal_eval(call.args[0]) for call in calls if getattr(call.func, "id", None) == "Q"]
    functions = [call.func for call in calls]
    names += [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]
    return [name for name in names if (name not in ("np", "numpy") if frame is None else name in frame)]


def is_bare(code: str, name: str) -> bool:
    found = _BARE_COLUMN.fullmatch(code)
    return code == name or (
        found is not None and found[2] in (name, f"`{name}`", f"Q('{name}')", f'Q("{name}")')
    )


def listed_levels(name: str, uses: Mapping[str, Sequence[Any] | None]) -> Levels | None:
    """A column's levels, from the factors that use it, each with its own levels if it is a category."""
    lists = {tuple(known) for code, known in uses.items() if known and is_bare(code, name)}
    if not lists:
        return None
    # A pandas category is far quicker, but only a factor that lists its levels can take one.
    alone = len(lists) == 1 and all(known and is_bare(code, name) for code, known in uses.items())
    known = min(lists, key=str)
    as_category = alone and not isinstance(known[0], bool | np.bool_)
    return Levels.learned(name, known, "category" if as_category else "plain")
