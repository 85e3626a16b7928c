"""Draft a commented study file from the sites' files."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from data_contracts.conversion.gather import typed_values
from data_contracts.drafting.sites import Columns, DraftSite, choose_options, file_sites, pooled_sites
from data_contracts.drafting.survey import Surveyed, Where, read_header, survey
from data_contracts.errors import StudyError
from data_contracts.study.loading import written_path
from data_contracts.study.matching import Value, Vocabulary
from data_contracts.study.settings import Model, TimedOutcome
from data_contracts.words import counted, fold, listed, plain_number, spelled, suggestion
from fushap_lib.scoring.facts import ModelFacts

_REMARKS = {
    "population: all": "the answer is about all sites' rows, pooled",
    "gaps: use": "rows with gaps count, with the gaps filled",
}
_CLUSTER = "# cluster: patient  # a column whose equal values mark dependent rows, such as a patient or a day"
_WEIGHT = "sampling weights; a site without the column counts as unweighted"
_OPTIONS = """
# More options, at their defaults. `fushap schema` prints every key.
# method: orthogonal
# seed: 0
# on_contract_failure: fail   # or exclude: publish without a partial site whose delivery is bad
"""


@dataclass(frozen=True)
class GivenModel:
    """The model, and any features that the user named. One that is not trusted is not loaded."""

    setting: Model
    runs_code: bool
    facts: ModelFacts
    features: Sequence[str] = ()


@dataclass(frozen=True)
class Rows:
    """Which rows the study has, and how they belong together. With `site_column`, the files are one table."""

    site_column: str | None = None
    cluster: str | None = None
    where: Where = field(default_factory=dict)
    weight: str | None = None


@dataclass(frozen=True)
class Draft:
    text: str
    sites: list[DraftSite]
    choices: list[str]
    warnings: list[str]
    features: Sequence[str]


def draft_study(
    paths: Sequence[Path], outcome: str | TimedOutcome, model: GivenModel, folder: Path, rows: Rows
) -> Draft:
    """A study file that is to lie in `folder`. It has no minimum or maximum: those are rows' values."""
    deliveries = [paths] if rows.site_column else [[path] for path in paths]
    facts, names = model.facts, list(model.features)
    flags = (
        {"outcome": outcome} if isinstance(outcome, str) else {"time": outcome.time, "event": outcome.event}
    )
    labels = list(flags.values())
    flags |= {"weight": rows.weight} if rows.weight else {}
    if not names and (named := facts.features()):
        names = facts.features(
            [name for paths in deliveries for name in read_header(paths, [*labels, *named])]
        )
    aside = [name for name in (*flags.values(), rows.site_column, rows.cluster) if name]
    files = survey(deliveries, [*aside, *names], rows.where, weight=rows.weight, everything=not names)
    for flag, name in flags.items():
        if not any(file.find(name) for file in files):
            hint = suggestion(name, [name for file in files for name in file.header])
            raise StudyError(f"No file has values in a column '{name}'.{hint} Check --{flag}.")
    warnings: list[str] = []
    columns = Columns(names or _guess_features(files, labels[-1], aside, warnings), labels, rows.cluster)
    levels = facts.categories(columns.features)
    places = [quoted(written_path(folder, path)) for path in paths]
    if rows.site_column:
        sites = pooled_sites(files[0], rows.site_column, columns, warnings)
        site_lines = [f"pooled: {{path: {_one_or_list(places)}, site_column: {quoted(rows.site_column)}}}"]
        site_lines += ["sites:", *(_site_line(site, None, rows) for site in sites)]
    else:
        sites = file_sites(paths, files, columns)
        site_lines = [
            "sites:",
            *(_site_line(site, place, rows) for site, place in zip(sites, places, strict=True)),
        ]
        # The files that have every feature come first: they set the spelling of the values.
        order = [("complete", "target", "partial").index(site.role) for site in sites]
        files = [file for _, file in sorted(zip(order, files, strict=True), key=lambda pair: pair[0])]
    chosen = choose_options(sites, warnings)
    where = ", ".join(f"{quoted(n)}: {_one_or_list([*map(quoted, v)])}" for n, v in rows.where.items())
    lines = [
        "# Drafted by `fushap init`. Read it through, then test the files with `fushap check`.",
        "# Paths are relative to this file.",
        f"name: {quoted(folder.name or 'study')}",
        *_outcome_lines(outcome, files, facts, warnings),
        *_model_lines(model),
        *(f"{line}  # {_REMARKS[line]}" for line in chosen),
        *([f"where: {{{where}}}"] if where else []),
        f"cluster: {quoted(rows.cluster)}" if rows.cluster else _CLUSTER,
        *([f"weight: {quoted(rows.weight)}  # {_WEIGHT}"] if rows.weight else []),
        "",
        "# Give numbers a `min` and a `max`: they catch codes such as 999, and other units.",
        "# Add `nullable: true` where the model itself takes gaps.",
        "features:",
        *(
            f"  {quoted(n)}: {{{_feature_entry(n, files, levels.get(n), warnings)}{_label(n, files)}}}"
            for n in columns.features
        ),
        "",
        "# complete: the outcome and every feature. partial: the outcome, but not the `missing` features.",
        "# target: no outcome. If there is one, the answer is about its rows.",
        *site_lines,
    ]
    choices = [f"`{line}`: {reason}" for line, reason in chosen.items()]
    if targets := [site.name for site in sites if site.role == "target"]:
        choices.append(f"{listed(targets)} as the target: with no outcome, it is whom the answer is about.")
    return Draft("\n".join(lines) + "\n" + _OPTIONS, sites, choices, warnings, columns.features)


def quoted(value: Value) -> str:
    """A value as YAML that any parser reads back as that value."""
    if not isinstance(value, str):
        return repr(value).lower()
    if (
        re.fullmatch(r"[^\W\d][\w./-]*", value)
        and yaml.safe_load(value) == value
        and fold(value) not in ("true", "false")
    ):
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=math.inf).strip()


def _guess_features(
    files: Sequence[Surveyed], outcome: str, aside: Sequence[str], warnings: list[str]
) -> list[str]:
    """Those columns of the most typical labelled file that the targets have too."""
    labelled = [file for file in files if file.find(outcome)]
    everywhere = Counter(key for file in files for key in file.columns)
    best = max(
        labelled, key=lambda file: (sum(everywhere[key] > 1 for key in file.columns), len(file.columns))
    )
    targets = [file for file in files if not file.find(outcome)]
    features: list[str] = []
    others: list[str] = []
    for seen in best.columns.values():
        if all(seen is not best.find(name) for name in aside):
            alike = [other for file in files if (other := file.find(seen.name))]
            is_site_name = all(not other.numeric and len(other.values or ()) == 1 for other in alike)
            usable = not seen.bookkeeping and not is_site_name and all(t.find(seen.name) for t in targets)
            (features if usable else others).append(seen.name)
    if not features:
        raise StudyError("The files have no feature in common. Give a column the same name in all of them.")
    left_out = f", but for {listed(others)}" if others else ""
    warnings.append(
        f"The model did not name its features, so they are the columns of {best.name}{left_out}. "
        "Check them, or name them with --features: a model that was fitted without names needs them in "
        "their training order."
    )
    return features


def _outcome_lines(
    outcome: str | TimedOutcome, files: Sequence[Surveyed], facts: ModelFacts, warnings: list[str]
) -> list[str]:
    if isinstance(outcome, str):
        entry = _entry(outcome, files, facts.classes or None, warnings)
        return [f"outcome: {{name: {quoted(outcome)}, {entry}}}"]
    horizon = plain_number(outcome.horizon)
    keys = f"time: {quoted(outcome.time)}, event: {quoted(outcome.event)}, horizon: {horizon}"
    if outcome.competing:
        keys += f", competing: {_list(map(quoted, outcome.competing))}"
    return [
        "# The model gives the risk of the event by the horizon, which is in the units of the times.",
        f"# In the event's column, 0 is censored and {outcome.code} is the event.",
        f"outcome: {{{keys}}}",
    ]


def _feature_entry(
    name: str, files: Sequence[Surveyed], levels: Sequence[Value] | None, warnings: list[str]
) -> str:
    dated = levels is None and any(seen.dates for file in files if (seen := file.find(name)))
    return "type: date" if dated else _entry(name, files, levels, warnings)


def _entry(name: str, files: Sequence[Surveyed], levels: Sequence[Value] | None, warnings: list[str]) -> str:
    """A column's type and values. The model's spelling leads, then that of the complete site."""
    columns = [(file, seen) for file in files if (seen := file.find(name))]
    words = [seen for _, seen in columns if not seen.numeric]
    first, trained = columns[0][1], levels or ()
    if levels is None and first.numeric and not first.labels:
        return "type: number"
    if any(seen.values is None for _, seen in columns):
        return "type: category"
    by_label = isinstance(trained[0], str) if trained else bool(words)
    values = list(trained)
    for file, seen in columns:
        counts = (seen.labels if by_label else None) or seen.values or Counter()
        known = Vocabulary(values)
        new = [value for value, _ in counts.most_common() if known.find(value) is None]
        if values and len(new) == len(counts) > 1:
            warnings.append(f"{file.name} writes '{name}' in its own codes. Map them in the site's `recode`.")
        elif new:
            if trained:
                warnings.append(f"{file.name}: '{name}' has {counted(len(new), 'value')} new to the model.")
            values = _extended(values, new, trained)
    return f"type: category, values: [{', '.join(map(quoted, values))}]" if values else "type: category"


def _extended(values: Sequence[Value], new: Iterable[Value], trained: Sequence[Value]) -> list[Value]:
    """With the new values, each in its commonest spelling, and all of one type."""
    spellings: dict[str, str] = {}
    for value in new:
        spellings.setdefault(spelled(value).casefold(), spelled(value))
    if trained and isinstance(trained[0], str):
        return [*values, *sorted(spellings.values())]
    return typed_values([*values, *spellings.values()])


def _label(name: str, files: Sequence[Surveyed]) -> str:
    labels = [seen.label for file in files if (seen := file.find(name)) and seen.label]
    return f", label: {quoted(labels[0])}" if labels else ""


def _site_line(site: DraftSite, path: str | None, rows: Rows) -> str:
    keys = {"role": site.role, "path": path, "missing": _list(map(quoted, site.missing))}
    if site.values:
        keys["where"] = f"{{{quoted(rows.site_column or '')}: {_list(map(quoted, site.values))}}}"
    if site.stray:
        keys["max_stray"] = str(min(math.floor(site.stray * 20 + 1) / 20, 1.0))
    return f"  {quoted(site.name)}: {{{', '.join(f'{key}: {text}' for key, text in keys.items() if text)}}}"


def _list(words: Iterable[str]) -> str:
    return f"[{text}]" if (text := ", ".join(words)) else ""


def _one_or_list(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else _list(words)


def _model_lines(given: GivenModel) -> list[str]:
    model = given.setting
    keys = model.model_dump(exclude={"trusted"}, exclude_none=True)
    source = ", ".join(f"{key}: {quoted(value)}" for key, value in keys.items())
    if not given.runs_code:
        return [f"model: {{{source}}}"]
    return [
        "# Loading this model can run any code. It is loaded only with `trusted: true`:",
        "# set that if you trust whoever made it.",
        f"model: {{{source}, trusted: {quoted(model.trusted)}}}",
    ]
