"""From the tables that a caller passes to a schema and sites."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from fushap_lib.errors import DataError, OptionError
from fushap_lib.options import Outcome, Role, as_outcome, outcome_columns, suggestion
from fushap_lib.schema import Schema
from fushap_lib.site import is_category
from fushap_lib.summaries.summary import Summary
from fushap_lib.tables import Given, is_table, name_of, time_kind

Tables: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame | Summary]


def infer_schema(
    model_names: Sequence[str] | None,
    table: Any,
    *,
    outcome: Outcome | None,
    features: Sequence[str] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    nullable: Iterable[str] = (),
    cluster: str | None = None,
    weight: str | None = None,
) -> Schema:
    """The features asked for, else the model's own, else the table's; each of its column's type."""
    given = Given.of(table, "The complete table")
    table, labels = given.frame, () if outcome is None else outcome_columns(as_outcome(outcome))
    others = (*labels, name_of(cluster), name_of(weight))
    if isinstance(features, str):
        raise OptionError("'features' must be a list of names.")
    if features is None:
        features = model_names or [column for column in table.columns if column not in others]
    features = list(map(name_of, features))
    if not all(isinstance(name, str) for name in features):
        raise DataError("Features are matched by name, so their columns need names that are text or numbers.")
    for label in labels:
        if label not in table:
            hint = suggestion(label, [str(column) for column in table.columns])
            raise DataError(f"The complete table has no column '{label}' for the outcome.{hint}")
        if label in features:
            raise OptionError(f"'{label}' is both the outcome and a feature. Take it out of the features.")
    if name_of(weight) in (*labels, *features):
        raise OptionError(
            f"'{weight}' is both the weight and a feature or the outcome. Give each its column."
        )
    names = tuple(features)
    categories = frozenset(name for name, column in table.items() if name in names and is_category(column))
    times = {name: kind for name, column in table.items() if name in names and (kind := time_kind(column))}
    may_be_null = frozenset(map(name_of, [nullable] if isinstance(nullable, str) else nullable))
    members = {
        name_of(group): columns if isinstance(columns, str) else list(map(name_of, columns))
        for group, columns in (groups or {}).items()
    }
    return Schema(names, categories, may_be_null, members, times, given)


def name_tables(**by_role: Tables | None) -> dict[str, tuple[Role, pd.DataFrame]]:
    """Every site's role and table by name. A lone table is named after its role."""
    named: dict[str, tuple[Role, pd.DataFrame]] = {}
    roles: tuple[Role, ...] = ("complete", "partial", "target")
    for role in roles:
        given = by_role[role]
        tables = (
            {role: given} if is_table(given) or isinstance(given, Summary) else {} if given is None else given
        )
        if not isinstance(tables, Mapping):
            raise DataError(
                f"'{role}' must be a DataFrame or a dict of them by name, not {type(given).__name__}."
            )
        for name, table in tables.items():
            if str(name) in named:
                raise DataError(f"Two sites are named '{name}'. Give each its own name.")
            if isinstance(table, Summary) and role != "partial":
                raise DataError(f"{name}: only a partial site can send a summary. A {role} site sends rows.")
            named[str(name)] = (role, table)
    if not any(role == "complete" for role, _ in named.values()):
        raise DataError("There is no complete site. One site must have the outcome and every feature.")
    return named
