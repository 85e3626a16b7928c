"""Draft a commented study file from the sites' files."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import yaml

from data_contracts.conversion.gather import typed_values
from data_contracts.drafting.survey import Seen, Surveyed, spell_features, survey
from data_contracts.errors import StudyError
from data_contracts.study.loading import written_path
from data_contracts.study.matching import Value, Vocabulary
from data_contracts.study.settings import MAX_INCOMPLETE, Model
from data_contracts.words import counted, fold, listed, percent, spelled, suggestion
from fushap_lib.options import Role

_OPTIONS = """
# Options, at their defaults. `fushap schema` prints every key.
# method: orthogonal
# seed: 0
# max_incomplete: 0.05        # the share of a site's rows that may be dropped for a gap
# on_contract_failure: fail   # or exclude: publish without a partial site whose delivery is bad
"""


@dataclass(frozen=True)
class ModelFacts:
    """What is known of the model. One that is not trusted is not loaded, and tells nothing."""

    model: Model
    runs_code: bool = False
    features: Sequence[str] = ()
    levels: Mapping[str, Sequence[Value]] = field(default_factory=dict)
    classes: Sequence[Value] = ()
    lost_spaces: bool = False  # its names have underscores for spaces


@dataclass(frozen=True)
class Draft:
    text: str
    sites: list[tuple[str, Role, int, list[str]]]  # name, role, rows and missing block
    warnings: list[str]


def draft_study(paths: Sequence[Path], outcome: str, facts: ModelFacts, folder: Path) -> Draft:
    """A study file that is to lie in `folder`. It has no minimum or maximum: those are rows' values."""
    names = list(facts.features)
    for path in paths if facts.lost_spaces else ():
        names = spell_features(path, outcome, names)
    levels = {new: facts.levels.get(old, ()) for old, new in zip(facts.features, names, strict=True)}
    files = survey(paths, outcome, names)
    labelled = [file for file in files if _find(file, outcome)]
    if not labelled:
        columns = [name for file in files for name in file.header]
        raise StudyError(
            f"No file has values in a column '{outcome}'.{suggestion(outcome, columns)} Check --outcome."
        )
    warnings: list[str] = []
    features = names or _guess_features(files, labelled, outcome, warnings)
    blocks = _missing_blocks(labelled, features)
    # The files that have every feature come first: they set the spelling of the values.
    leading = sorted(files, key=lambda file: (bool(blocks.get(file.path)), file.path not in blocks))
    labels = _entry(outcome, leading, facts.classes, warnings)
    lines = [
        "# Drafted by `fushap init`. Read it through, then test the files with `fushap check`.",
        "# Paths are relative to this file.",
        f"name: {quoted(folder.name or 'study')}",
        f"outcome: {{name: {quoted(outcome)}, {labels}}}",
        *_model_lines(facts),
        "",
        "# Give numbers a `min` and a `max`: they catch codes such as 999, and other units.",
        "# Add `nullable: true` where the model takes gaps. Elsewhere, a row with a gap is dropped.",
        "features:",
        *(f"  {quoted(n)}: {{{_entry(n, leading, levels.get(n, ()), warnings)}}}" for n in features),
        "",
        "# complete: the outcome and every feature. partial: the outcome, but not the `missing` features.",
        "# target: the population that the answer is about. Without one, it is the complete site's.",
        "sites:",
    ]
    sites: list[tuple[str, Role, int, list[str]]] = []
    for name, file in zip(_site_names(paths), files, strict=True):
        missing = blocks.get(file.path, [])
        role: Role = "target" if file.path not in blocks else "partial" if missing else "complete"
        needed = [n for n in features if n not in missing] + ([] if role == "target" else [outcome])
        if lacking := [n for n in needed if not _find(file, n)]:
            raise StudyError(
                f"{file.path.name} has neither the outcome '{outcome}' nor {listed(lacking)}.\n"
                "  A labelled site needs the outcome, and a target every feature. Mend or leave out the file."
            )
        place = written_path(folder, file.path)
        lines += [f"  {quoted(name)}:", f"    role: {role}", f"    path: {quoted(place)}"]
        lines += _gap_lines(name, file, needed, missing, warnings)
        sites.append((name, role, file.rows, missing))
    return Draft("\n".join(lines) + "\n" + _OPTIONS, sites, warnings)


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


def _find(file: Surveyed, name: str) -> Seen | None:
    return file.columns.get(name) or file.columns.get(fold(name))


def _guess_features(
    files: Sequence[Surveyed], labelled: Sequence[Surveyed], outcome: str, warnings: list[str]
) -> list[str]:
    """Those columns of the most typical labelled file that the targets have too."""
    everywhere = Counter(key for file in files for key in file.columns)
    best = max(
        labelled, key=lambda file: (sum(everywhere[key] > 1 for key in file.columns), len(file.columns))
    )
    targets = [file for file in files if not _find(file, outcome)]
    features: list[str] = []
    others: list[str] = []
    for seen in best.columns.values():
        if seen is not _find(best, outcome):
            alike = [other for file in files if (other := _find(file, seen.name))]
            is_site_name = all(not other.numeric and len(other.values or ()) == 1 for other in alike)
            usable = not seen.bookkeeping and not is_site_name and all(_find(t, seen.name) for t in targets)
            (features if usable else others).append(seen.name)
    if not features:
        raise StudyError("The files have no feature in common. Give a column the same name in all of them.")
    left_out = f", but for {listed(others)}" if others else ""
    warnings.append(
        f"The model did not name its features, so they are the columns of {best.path.name}{left_out}. "
        "Check them: a model that was fitted without names needs them in their training order."
    )
    return features


def _missing_blocks(labelled: Sequence[Surveyed], features: Sequence[str]) -> dict[Path, list[str]]:
    """A feature is missing where it is absent, or mostly empty."""
    blocks = {
        file.path: [n for n in features if (seen := _find(file, n)) is None or seen.gaps.mean() > 0.5]
        for file in labelled
    }
    if all(blocks.values()):
        whole = [file for file in labelled if all(_find(file, name) for name in features)]
        if not whole:
            path = min(blocks, key=lambda path: len(blocks[path]))
            raise StudyError(
                f"No file has both the outcome and every feature. The nearest, {path.name}, lacks "
                f"{listed(blocks[path])}.\n  A study needs one complete site. Add its file."
            )
        blocks[min(whole, key=lambda file: len(blocks[file.path])).path] = []
    return blocks


def _entry(name: str, files: Sequence[Surveyed], trained: Sequence[Value], warnings: list[str]) -> str:
    """A column's type and values. The model's spelling leads, then that of the complete site."""
    columns = [(file, seen) for file in files if (seen := _find(file, name))]
    words = [seen for _, seen in columns if not seen.numeric]
    first = columns[0][1]
    if not trained and first.numeric and not first.labels:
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
            warnings.append(
                f"{file.path.name} writes '{name}' in its own codes. Map them in the site's `recode`."
            )
        elif new:
            if trained:
                warnings.append(
                    f"{file.path.name}: '{name}' has {counted(len(new), 'value')} new to the model."
                )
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


def _gap_lines(
    site: str, file: Surveyed, needed: Sequence[str], missing: Sequence[str], warnings: list[str]
) -> list[str]:
    lines = [f"    missing: [{', '.join(map(quoted, missing))}]"] if missing else []
    if strays := [float((~seen.gaps).mean()) for name in missing if (seen := _find(file, name))]:
        share = max(strays)
        lines.append(
            f"    max_stray: {_rounded_up(share)}  # up to {percent(share)} of rows hold values there"
        )
    share = float(np.logical_or.reduce([seen.gaps for name in needed if (seen := _find(file, name))]).mean())
    if share > MAX_INCOMPLETE:
        lines.append(f"    max_incomplete: {_rounded_up(share)}  # {percent(share)} of rows have a gap")
        warnings.append(
            f"{site}: {percent(share)} of its rows have a gap and will be dropped. If they differ from the "
            "other rows, that biases the answer."
        )
    return lines


def _rounded_up(share: float) -> float:
    return min(math.floor(share * 20 + 1) / 20, 1.0)


def _model_lines(facts: ModelFacts) -> list[str]:
    model = facts.model
    source = f"path: {quoted(model.path)}" if model.path else f"function: {quoted(model.function or '')}"
    if not facts.runs_code:
        return [f"model: {{{source}}}"]
    return [
        "# Loading this model can run any code. It is loaded only with `trusted: true`:",
        "# set that if you trust whoever made it.",
        f"model: {{{source}, trusted: {quoted(model.trusted)}}}",
    ]


def _site_names(paths: Sequence[Path]) -> list[str]:
    """The files' names without extensions; with their folders, or whole, where that tells them apart."""
    stems = [Path(re.sub(r"\.(gz|zip|bz2|xz)$", "", path.name, flags=re.IGNORECASE)).stem for path in paths]
    folders = [f"{path.resolve().parent.name}-{stem}" for path, stem in zip(paths, stems, strict=True)]
    choices = (stems, [path.name for path in paths], folders)
    return next((names for names in choices if len(set(names)) == len(names)), list(map(str, paths)))
