"""One site's rows, checked and in the form that the steps read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import Arrays, BoolArray, FloatArray, IntArray
from fushap_lib.errors import DataError, OptionError
from fushap_lib.follow_up import Counts, as_recorded, read_follow_up
from fushap_lib.mean import Sample, Versions
from fushap_lib.options import Outcome, Role, TimeToEvent, as_outcome, outcome_columns, suggestion
from fushap_lib.sampling_weights import dominant_weights, effective_rows, read_weights
from fushap_lib.schema import Schema
from fushap_lib.tables import as_frame, as_numbers, name_of, time_kind

_BY_LINE = ("features", "outcome", "clusters", "folds", "follow_up")
_MOST_CLASSES = 10  # an outcome with no more values is taken for a category where the model is not asked


@dataclass(frozen=True, eq=False)
class Site(Arrays):
    """A site's usable rows. `features` has the columns that the site records, in the schema's order.

    Attributes:
        versions: which row each line of the tables stands for. Until gaps are filled, a row is one line.
        folds: while rows are scored, the refit that has not seen each line; −1 if the model has not.
        follow_up: for a time to event, each line's time, event and status.
        total_weight: the sum of the sampling weights as they were given, if there are any.
        align_on: None aligns on every recorded feature.
        incomplete: the features and the outcome of the rows that were dropped for a gap in a feature.
        filled: by feature, the number of gaps that were filled.
    """

    name: str
    role: Role
    features: pd.DataFrame
    versions: Versions
    outcome: pd.Series | None = None
    clusters: pd.Series | None = None
    folds: pd.Series | None = None
    follow_up: pd.DataFrame | None = None
    total_weight: float | None = None
    align_on: tuple[str, ...] | None = None
    dropped_rows: int = 0
    incomplete: pd.DataFrame | None = None
    filled: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def rows(self) -> int:
        return self.versions.rows

    @property
    def size(self) -> float:
        """What it counts for among the sites of a population."""
        return self.total_weight or self.rows

    @property
    def units(self) -> int:
        """How many independent rows or clusters it has."""
        return self.sample.units

    @property
    def worth(self) -> float:
        """How many equally weighted rows its rows are worth."""
        return effective_rows(self.versions.weights) if self.total_weight else self.rows

    @property
    def counts(self) -> dict[str, int | None] | None:
        """For a time to event, the fields of `Counts`."""
        return None if self.follow_up is None else vars(Counts.of(self.follow_up.iloc[self.versions.firsts]))

    @property
    def sample(self) -> Sample:
        """The rows, not balanced. Complete sites and targets are averaged over pooled, under their role."""
        name = f"site {self.name}" if self.role == "partial" else self.role
        return Sample(name, np.ones(len(self.features)), self.versions, self.clusters)

    @property
    def aligned(self) -> tuple[str, ...]:
        return tuple(self.features.columns) if self.align_on is None else self.align_on

    def take(self, lines: IntArray) -> "Site":
        """These lines, each as a row."""
        tables = {name: table for name in _BY_LINE if (table := getattr(self, name)) is not None}
        taken = {name: table.iloc[lines].reset_index(drop=True) for name, table in tables.items()}
        weights = self.versions.line_weights[lines]
        return replace(self, **taken, versions=Versions.weighing(weights))

    def part(self, rows: IntArray) -> "Site":
        """These rows, with all their versions."""
        lines = self.versions.lines(rows)
        return replace(self.take(lines), versions=self.versions.take(lines))

    def plain(self) -> "Site":
        """Each row once."""
        return self if self.rows == len(self.features) else self.take(self.versions.firsts)

    def missing(self, schema: Schema) -> tuple[str, ...]:
        """The players that the site lacks."""
        return tuple(name for name in schema.labels if schema.players[name][0] not in self.features)


def is_category(column: pd.Series) -> bool:
    """Whether a column's type makes it a category: text, booleans or a pandas category."""
    if time_kind(column):
        return False
    if pd.api.types.is_object_dtype(column):
        return pd.api.types.infer_dtype(column) not in (
            "floating",
            "integer",
            "mixed-integer-float",
            "decimal",
        )
    return pd.api.types.is_bool_dtype(column) or not pd.api.types.is_numeric_dtype(column)


def make_site(
    name: str,
    role: Role,
    table: pd.DataFrame,
    schema: Schema,
    *,
    outcome: Outcome,
    cluster: str | None = None,
    weight: str | None = None,
    align_on: Sequence[str] | None = None,
    gaps: str = "drop",
    dropped_rows: int = 0,
    weightless_rows: int = 0,
    incomplete: pd.DataFrame | None = None,
) -> Site:
    """Pick a site's columns by name, and drop and count the unusable rows. A target's outcome is not read.

    `dropped_rows`, `weightless_rows` and `incomplete` are of rows left out before the table got here.
    """
    table, outcome, cluster = as_frame(table, name), as_outcome(outcome), name_of(cluster)
    weight, notes = name_of(weight), []
    if weight is not None and weight not in table:
        notes.append(f"{name} has no column '{weight}', so its rows count as unweighted.")
        weight = None
    labels = [] if role == "target" else list(outcome_columns(outcome))
    extras = labels + ([] if cluster is None else [cluster])
    needed = [*([] if role == "partial" else schema.features), *extras, *([] if weight is None else [weight])]
    _check_columns(name, table, needed, schema)
    recorded = _recorded(table, schema) if role == "partial" else list(schema.features)
    weights = np.ones(len(table)) if weight is None else read_weights(name, table[weight])
    zeros, read = int((weights == 0).sum()), len(table) + dropped_rows + weightless_rows
    if weightless := zeros + weightless_rows:
        notes.append(f"{name}: {weightless:,} of {read:,} rows have weight zero, and were left out.")
    usable, fillable = _usable(name, table, recorded, extras, weights > 0, schema, gaps)

    y, follow_up = table[labels[-1]] if labels else None, None
    if labels and isinstance(outcome, TimeToEvent):
        follow_up = read_follow_up(name, table[outcome.time], table[outcome.event], outcome)
        y = as_recorded(follow_up).set_axis(table.index).rename(outcome.event)
        follow_up = follow_up[usable].reset_index(drop=True)
        if problem := Counts.of(follow_up).problem(outcome.horizon):
            raise DataError(f"{name}: {problem}")
    if fillable.any():
        incomplete = table.loc[fillable, recorded]
        incomplete = incomplete if y is None else incomplete.assign(**{str(y.name): y.array[fillable]})
    if incomplete is not None:
        if isinstance(outcome, TimeToEvent) and outcome.time in incomplete:
            known = read_follow_up(name, incomplete[outcome.time], incomplete[outcome.event], outcome)
            incomplete = incomplete[recorded].assign(**{outcome.event: as_recorded(known).array})
        numbers = {c: as_numbers(incomplete[c]) for c in recorded if c not in schema.categories}
        incomplete = incomplete.assign(
            **{c: values.where(np.isfinite(values)) for c, values in numbers.items()}
        )

    index, weights = pd.RangeIndex(usable.sum()), weights[usable]

    def kept(column: pd.Series) -> pd.Series:
        return (column if len(index) == len(table) else column[usable]).set_axis(index)

    features = {c: kept(table[c]) for c in recorded}
    features |= {c: _numbers(name, features[c], schema) for c in recorded if c not in schema.categories}
    dominant = weight and dominant_weights(weights)
    return Site(
        name,
        role,
        pd.DataFrame(features, index=index, copy=False),
        Versions.weighing(weights),
        outcome=None if y is None else kept(y),
        clusters=None if cluster is None else as_text(kept(table[cluster])),
        follow_up=follow_up,
        total_weight=None if weight is None else float(weights.sum()),
        align_on=None if align_on is None else alignment_set(name, align_on, recorded, schema),
        dropped_rows=dropped_rows + int((~usable).sum()) - zeros,
        incomplete=incomplete,
        notes=tuple(notes),
        warnings=(f"{name}: {dominant}",) if dominant else (),
    )


def check_weight(weight: str | None, sites: Iterable[Site], columns: Iterable[object] = ()) -> None:
    """Refuse a `weight` that no site has: it is likelier misspelt than meant."""
    if weight is not None and not any(site.total_weight for site in sites):
        hint = suggestion(weight, [str(label) for label in columns])
        raise DataError(f"No site has weights in the column '{weight}' that 'weight' names.{hint}")


def _usable(
    name: str,
    table: pd.DataFrame,
    recorded: list[str],
    extras: list[str],
    counted: BoolArray,
    schema: Schema,
    gaps: str,
) -> tuple[BoolArray, BoolArray]:
    """The rows to use, and those that only a gap in a feature keeps out."""
    empty = {c: pd.isna(table[c].array) for c in recorded + extras if c in extras or c not in schema.nullable}
    usable = ~np.any([~counted, *empty.values()], axis=0)
    fillable = ~usable & ~np.any([~counted, *(empty[c] for c in extras)], axis=0)
    if fillable.any():
        fillable &= table[recorded].notna().any(axis=1).to_numpy()
    if gaps == "use":
        usable, fillable = usable | fillable, np.zeros_like(fillable)
    if usable.any():
        return usable, fillable
    cause = "every weight is zero." if len(table) else "it is empty."
    if counted.any():
        worst = max(empty, key=lambda column: empty[column].sum())
        cause = f"'{worst}' has gaps in {empty[worst].sum():,} rows."
        if worst not in extras and gaps != "use":
            cause += " Set 'gaps: use', or if the model takes gaps, declare them 'nullable'."
    raise DataError(f"{name}: no row is usable: {cause}")


def level_codes(column: pd.Series) -> tuple[IntArray, list[str]]:
    """Each row's place in a list of texts, in which 1, 1.0 and "1" are spelled alike and a gap is empty."""
    codes, labels = pd.factorize(column)
    whole = [isinstance(label, float | np.floating) and label.is_integer() for label in labels]
    words = [str(int(label) if is_whole else label) for label, is_whole in zip(labels, whole, strict=True)]
    places = {word: place for place, word in enumerate(dict.fromkeys([*words, ""]))}
    return np.array([places[word] for word in [*words, ""]])[codes], list(places)


def level_shares(column: pd.Series, weights: FloatArray | None = None) -> dict[str, float]:
    """The share of rows at each level that occurs, the commonest first."""
    codes, words = level_codes(column)
    shares = np.bincount(codes, weights, minlength=len(words)) / len(codes)
    ordered = sorted(zip(words, shares.tolist(), strict=True), key=lambda level: (-level[1], level[0]))
    return {word: share for word, share in ordered if share}


def as_text(column: pd.Series) -> pd.Series:
    """Labels as the texts of `level_codes`, so that those of different sites can be compared."""
    codes, words = level_codes(column)
    return pd.Series(pd.array(words, dtype="str").take(codes), index=column.index)


def with_outcome(site: Site, schema: Schema) -> tuple[pd.DataFrame, Schema]:
    """The site's features in the order of their names, then its outcome if it has one, for learners."""
    table = site.features[sorted(site.features.columns)]
    if site.outcome is None:
        return table, schema
    name = "outcome" + "_" * max(map(len, schema.features))  # longer than any feature's
    codes, labels = pd.factorize(site.outcome)
    # Sites may spell one class as 1, "1" or True.
    numbers = pd.to_numeric(pd.Series(labels, dtype=object).replace({"True": 1, "False": 0}), errors="coerce")
    words = numbers.isna().any()
    values = as_text(site.outcome) if words else numbers.to_numpy(dtype=float)[codes]
    classes = {name} if words or 2 < len(labels) <= _MOST_CLASSES else set()
    wider = replace(schema, features=(*schema.features, name), categories=schema.categories | classes)
    return table.assign(**{name: values}), wider


def pool(sites: Iterable[Site], *, sized: bool = False) -> Site:
    """Sites of one role as one, stacked in the order of their names. Each counts by its rows, or its size."""
    ordered = sorted(sites, key=lambda site: site.name)
    first = ordered[0]
    if len(ordered) == 1:
        return first
    starts = np.cumsum([0, *(site.rows for site in ordered)])
    size = sum(site.size for site in ordered)
    scales = [site.size / site.rows * (starts[-1] / size) if sized else 1 for site in ordered]
    series = {
        name: pd.concat([getattr(site, name) for site in ordered], ignore_index=True)
        for name in _BY_LINE[1:]
        if getattr(first, name) is not None
    }
    return Site(
        " + ".join(site.name for site in ordered),
        first.role,
        stack([site.features for site in ordered]),
        Versions(
            np.concatenate(
                [site.versions.origin + start for site, start in zip(ordered, starts, strict=False)]
            ),
            np.concatenate([site.versions.shares * k for site, k in zip(ordered, scales, strict=True)]),
        ),
        **series,
        total_weight=size if any(site.total_weight for site in ordered) else None,
        dropped_rows=sum(site.dropped_rows for site in ordered),
    )


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rows of several tables. A pandas category of the first stays one, and gains the others' levels."""
    stacked = pd.concat(frames, ignore_index=True)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and stacked[name].dtype != dtype:
            values = stacked[name].astype(object)
            new = [level for level in values.dropna().unique() if level not in dtype.categories]
            stacked[name] = pd.Categorical(values, [*dtype.categories, *new], ordered=dtype.ordered)
    return stacked


def _check_columns(name: str, table: pd.DataFrame, needed: list[str], schema: Schema) -> None:
    if absent := [column for column in needed if column not in table]:
        listed = ", ".join(f"'{column}'" for column in absent)
        raise DataError(f"{name}: there is no column {listed}. Columns are matched by name.")
    if twice := [c for c in table.columns[table.columns.duplicated()] if c in (*needed, *schema.features)]:
        raise DataError(f"{name}: more than one column is named '{twice[0]}'. Keep one.")


def _recorded(table: pd.DataFrame, schema: Schema) -> list[str]:
    """The columns of the players that the table has whole."""
    present = {column for column in schema.features if column in table and table[column].notna().any()}
    whole = {c for columns in schema.players.values() if present.issuperset(columns) for c in columns}
    return [column for column in schema.features if column in whole]


def _numbers(name: str, column: pd.Series, schema: Schema) -> pd.Series:
    time = schema.times.get(str(column.name)) if schema.given else None  # a study's are numbers already
    if column.dtype != np.float64 or time:
        words = is_category(column) and not pd.api.types.is_bool_dtype(column)
        if (words or time_kind(column) != time) and column.notna().any():
            raise DataError(
                f"{name}: '{column.name}' is a {time or 'number'} in this study, but its type here is "
                f"{column.dtype}. Give it the same type at every site."
            )
        column = as_numbers(column)
    if infinite := int(np.isinf(column.to_numpy()).sum()):
        raise DataError(f"{name}: '{column.name}' is infinite in {infinite:,} rows. Mend or drop them.")
    return column


def alignment_set(
    name: str, align_on: Sequence[str], recorded: Sequence[str], schema: Schema
) -> tuple[str, ...]:
    if isinstance(align_on, str):
        raise OptionError(f"{name}: 'align_on' must be a list of features.")
    columns = sorted(
        {column for player in map(name_of, align_on) for column in schema.players.get(player, (player,))}
    )
    schema.check_names(f"{name}: 'align_on'", columns)
    if lacking := [column for column in columns if column not in recorded]:
        raise OptionError(f"{name}: 'align_on' names '{lacking[0]}', which is in the site's missing block.")
    return tuple(columns)
