"""Settings that are each well formed, and at odds with one another."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os.path import normpath

from data_contracts.study.fields import parse_comparison
from data_contracts.study.matching import Value, Vocabulary, as_number, is_gap
from data_contracts.study.settings import Column, LossFunction, Reading, Site, Study
from data_contracts.words import fold, listed, suggestion, tidy
from fushap_lib.options import option_conflicts, untrainable

Conflict = tuple[str, str]  # the place, and the fact with its way out


def find_conflicts(study: Study) -> list[Conflict]:
    conflicts = [
        *_model(study),
        *option_conflicts(study),
        *_columns(study),
        *_groups(study),
        *_population(study),
    ]
    if not study.sites_with("complete"):
        conflicts.append(
            ("sites", "no site has 'role: complete'. One must hold the outcome and all features.")
        )
    conflicts += _where(study.where)
    if study.pooled is not None:
        conflicts += [(f"pooled.{key}", text) for key, text in _reading(study, study.pooled)]
        if all(site.path or site.summary for site in study.sites.values()):
            conflicts.append(("pooled", "every site has a 'path' of its own, so none reads this file."))
    for name, site in study.sites.items():
        found = [*_block(study, site), *_reading(study, site), *_summary(study, name)]
        if not study.paths_at(name):
            found.append(("path", "this key is required. Add it, as in `path: data/leeds.csv`."))
        conflicts += [(f"sites.{name}.{key}", text) for key, text in found]
    return conflicts


def contract_conflicts(study: Study, name: str) -> list[Conflict]:
    """Those among the settings of one site's contract."""
    site = study.sites[name]
    return [
        *_columns(study),
        *_groups(study),
        *_where(study.where),
        *_block(study, site),
        *_reading(study, site),
    ]


def _summary(study: Study, name: str) -> Iterator[Conflict]:
    if (site := study.sites[name]).summary is None:
        return
    if site.role != "partial":
        yield "summary", f"only a partial site can send one. The model must see a {site.role} site's rows."
    if site.path is not None:
        yield "summary", "a site sends its rows or a summary. Take out either 'path' or 'summary'."
    file = normpath(site.summary)
    if others := [n for n in study.sites if n != name and file in map(normpath, study.paths_at(n))]:
        yield "summary", f"this is also the file of {listed(others, 3)}. Each site makes its own summary."


def _model(study: Study) -> Iterator[Conflict]:
    model = study.model
    if [model.path, model.function, model.coefficients].count(None) != 2:
        yield "model", "give either 'path' or 'function', or else 'coefficients'."
    elif model.coefficients is not None and model.link is None:
        yield "model", "coefficients need their 'link': logit, identity, log, probit or cloglog."
    elif model.coefficients is None and model.link is not None:
        yield "model.link", "only 'coefficients' take a link. Any other model brings its own."
    if isinstance(study.loss, LossFunction) and not study.loss.trusted:
        yield "loss", "a function runs code. If you trust it, add 'trusted: true' beside 'function'."


def _columns(study: Study) -> Iterator[Conflict]:
    outcome = [name for _, name, _ in study.outcome_columns]
    yield from (("outcome", text) for _, _, column in study.outcome_columns for text in _column(column))
    for name, feature in study.features.items():
        yield from ((f"features.{name}", text) for text in _column(feature))
    for name in study.features:
        if name in outcome:
            yield f"features.{name}", "the outcome cannot be a feature too. Take it out of 'features'."
    if _repeated(map(fold, outcome)):
        yield "outcome", "'time' and 'event' name one column. Give a time, and a code for how it ended."
    if study.weight is not None and study.weight in (*study.features, *outcome, study.cluster):
        yield "weight", f"'{study.weight}' has another use in the study. Name a column of sampling weights."
    if study.cluster in outcome:
        yield "cluster", "the outcome cannot mark clusters. Name a column such as a patient or a day."
    if twice := _repeated(map(tidy, study.features)):
        yield "features", f"{listed(twice)} is named twice, with other spaces or accents. Keep one."


def _column(column: Column) -> Iterator[str]:
    if str(column.type) == "date" and (column.min, column.max, column.values) != (None, None, None):
        yield "a date has no 'min', 'max' or 'values'. To keep some dates only, use 'where'."
    if column.type == "category" and (column.min is not None or column.max is not None):
        yield "a category has no 'min' or 'max'. List its 'values' instead."
    if column.type == "number" and column.values is not None:
        yield "a number has no 'values'. Set 'type: category', or give 'min' and 'max'."
    if column.min is not None and column.max is not None and column.min > column.max:
        yield "'min' is greater than 'max'. Swap them."


def _groups(study: Study) -> Iterator[Conflict]:
    grouped = [column for columns in study.groups.values() for column in columns]
    for group, columns in study.groups.items():
        yield from ((f"groups.{group}", text) for text in _unknown(study, columns, study.features))
        if group in study.features and group not in grouped:
            yield f"groups.{group}", "the group has the name of a feature outside it. Rename the group."
    if twice := _repeated(grouped):
        yield "groups", f"{listed(twice)} is grouped more than once. A feature can play in one group only."


def _population(study: Study) -> Iterator[Conflict]:
    for name in study.trained_on:
        if name not in study.sites:
            yield "trained_on", f"'{name}' is not a site.{suggestion(name, study.sites)}"
        elif study.sites[name].role != "complete":
            yield "trained_on", untrainable(name, study.sites[name].role)
    if study.population is not None and (targets := study.sites_with("target")):
        fact = f"the target ({listed(targets, 3)}) already says whom the answer is about."
        yield "population", f"{fact} Take out either the target or 'population'."
    if isinstance(names := study.population, tuple):
        way_out = " List names from 'sites', or write 'population: all'."
        for name in [name for name in names if name not in study.sites]:
            yield "population", f"'{name}' is not a site.{suggestion(name, study.sites) or way_out}"
        if twice := _repeated(names):
            yield "population", f"{listed(twice)} is named twice. Keep one."


def _block(study: Study, site: Site) -> Iterator[Conflict]:
    players = [*study.features, *study.groups]
    if site.role == "partial" and not site.missing:
        yield "missing", "a partial site lacks some features. List them here, or set 'role: complete'."
    if site.role != "partial" and site.missing:
        way_out = "Set 'role: partial'" if site.role == "complete" else "Use a sample that has them all"
        yield "missing", f"a {site.role} site has every feature. {way_out}, or take 'missing' out."
    yield from (("missing", text) for text in _unknown(study, site.missing, players))
    yield from (("align_on", text) for text in _unknown(study, site.align_on or (), players))
    lost = set(study.expand(site.missing))
    lost.update(*[columns for columns in study.groups.values() if lost.intersection(columns)])
    if study.features and lost.issuperset(study.features):
        yield "missing", "the site lacks every feature, so it has nothing to add. Take the site out."
    if study.cluster in study.expand(site.missing):
        yield "missing", f"'{study.cluster}' marks the clusters, so every site must record it."
    if site.role == "target" and site.align_on:
        yield "align_on", "other sites are aligned to the target, not the reverse. Take 'align_on' out."
    if lacking := [name for name in study.expand(site.align_on or ()) if name in lost]:
        yield "align_on", f"{listed(lacking)} is in the site's missing block. Align on features it records."


def _reading(study: Study, site: Reading) -> Iterator[Conflict]:
    specs = {name: spec for _, name, spec in (*study.other_columns, *study.outcome_columns)}
    specs |= study.features
    known = list(specs)
    rules = {name: rule for name, rule in site.recode.items() if isinstance(rule, str)}
    compared = [column for rule in rules.values() if (column := parse_comparison(rule).column)]
    picking = [*study.where, *site.where, *([study.pooled.site_column] if study.pooled else [])]
    if twice := _repeated(site.columns or ()):
        yield "columns", f"{listed(twice)} is named twice. Give each column its own name."
    if twice := _repeated(site.rename.values()):
        yield "rename", f"more than one column is renamed to {listed(twice)}. Keep one."
    for old, new in site.rename.items():
        if study.features and new not in (*known, *picking, *compared):
            hint = (
                f" Write the file's name first: {{{new}: {old}}}." if old in known else suggestion(new, known)
            )
            yield "rename", f"'{new}' is not a column of the study.{hint}"
    coded = site.missing_codes if isinstance(site.missing_codes, dict) else {}
    for key, names in (("recode", site.recode), ("scale", site.scale), ("missing_codes", coded)):
        allowed = [*known, *site.rename, *(compared if key == "missing_codes" else ())]
        yield from ((key, text) for text in _unknown(study, names, allowed, "a column of the study"))
        if twice := _repeated(name if name in known else site.rename.get(name, name) for name in names):
            yield key, f"{listed(twice)} is set under both its names. Keep one."
    for name, scale in site.scale.items():
        spec = specs.get(name) or specs.get(site.rename.get(name, name))
        if scale.factor == 0:
            yield f"scale.{name}", "a factor of 0 would erase the column."
        if name in rules or (spec is not None and spec.type not in (None, "number")):
            yield f"scale.{name}", "only a number can be scaled, not a category, a date or a comparison."
    for name, rule in site.recode.items():
        if (spec := specs.get(name) or specs.get(site.rename.get(name, name))) is not None:
            results = (0, 1) if isinstance(rule, str) else rule.values()
            yield from ((f"recode.{name}", text) for text in _unfit(spec, results))
    yield from _where(site.where)


def _where(where: Mapping[str, Sequence[Value]]) -> Iterator[Conflict]:
    for name, values in where.items():
        if not values:
            yield f"where.{name}", "list at least one value."
    if _repeated(map(fold, where)):
        yield "where", "a column is named twice. List its values once."


def _unfit(column: Column, results: Iterable[Value | None]) -> Iterator[str]:
    way_out = "Write the file's value first."
    given = [result for result in results if result is not None and not is_gap(result)]
    if column.values is not None:
        declared = Vocabulary(column.values)
        if wrong := [result for result in given if declared.find(result) is None]:
            yield f"gives {listed(wrong)}, but the values are {listed(column.values)}. {way_out}"
    elif column.type == "number" and (wrong := [result for result in given if as_number(result) is None]):
        yield f"gives {listed(wrong)}, but the column is a number. {way_out}"


def _unknown(study: Study, names: Iterable[str], known: Iterable[str], kind: str = "a feature") -> list[str]:
    """Until the features are filled in, any name may be one."""
    allowed = set(known)
    return [
        f"'{name}' is not {kind}.{suggestion(name, sorted(allowed))}"
        for name in names
        if study.features and name not in allowed
    ]


def _repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]
