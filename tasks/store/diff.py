"""What changed between two runs, from their manifests: for `fushap diff`, and for the report."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

from pydantic import Field, ValidationError

from data_contracts.study import Study
from tasks.store.manifest import Attribution, Manifest, Record, Verdict


class InputChange(Record):
    """`before` and `after` are hashes: of a site's validated table, of a function or file, or of the code."""

    input: Literal["site", "model", "loss", "code"]
    site: str | None = None
    change: str
    before: str | None = None
    after: str | None = None


class SettingChange(Record):
    """`name` is a key of the study file, such as sites.turin.align_on, or a package."""

    name: str
    before: Any
    after: Any
    keys: tuple[str, ...] = Field(exclude=True)  # the parts of `name`, which may themselves hold dots


class VerdictChange(Record):
    site: str
    before: Verdict | None
    after: Verdict | None


class Move(Record):
    """`outside` says whether the later value has left the earlier interval by more than rounding."""

    feature: str
    before: Attribution | None
    after: Attribution | None
    change: float | None = None
    outside: bool | None = None


class Diff(Record):
    """`attributions` has every feature. The other fields list only what changed."""

    before: str
    after: str
    inputs: tuple[InputChange, ...]
    settings: tuple[SettingChange, ...]
    versions: tuple[SettingChange, ...]
    verdicts: tuple[VerdictChange, ...]
    attributions: tuple[Move, ...]


def diff(before: Manifest, after: Manifest) -> Diff:
    """A failed run has no verdicts and no attributions, so only its inputs and settings are compared."""
    published = before.status == after.status == "published"
    studies = [_with_later_keys(run.study) for run in (before, after)]
    was, now = (study.get("sites", {}) for study in studies)
    for study, sites in zip(studies, (was, now), strict=True):
        study["sites"] = {name: sites[name] for name in now if name in was}
    return Diff(
        before=before.run_id,
        after=after.run_id,
        inputs=(*_sites(before, after), *_code(before, after)),
        settings=tuple(_changes(studies[0], studies[1])),
        versions=tuple(_changes(before.versions, after.versions)),
        verdicts=tuple(_verdicts(before, after)) if published else (),
        attributions=tuple(_moves(before, after)) if published else (),
    )


def _with_later_keys(study: dict[str, Any]) -> dict[str, Any]:
    """A key that an earlier version did not know was at its default, so it has not changed."""
    try:
        return Study.model_validate(study).model_dump(mode="json")
    except ValidationError:
        return dict(study)


def _sites(before: Manifest, after: Manifest) -> Iterator[InputChange]:
    for site in dict.fromkeys(r.site for r in (*after.steps, *before.steps) if r.step == "validate"):
        old, new = before.step("validate", site), after.step("validate", site)
        if old is None or new is None:
            change = "added" if old is None else "removed"
        elif old.digest and new.digest and old.digest != new.digest:
            rows = ", now ".join(dict.fromkeys(f"{record.rows or 0:,}" for record in (old, new)))
            cause = "file and table" if old.inputs.get("files") != new.inputs.get("files") else "table"
            change = f"{cause} changed (rows: {rows})"
        elif old.done != new.done:
            change = "now validated" if new.done else "no longer validated"
        elif old.inputs.get("files") != new.inputs.get("files"):
            change = "file changed, with the same table" if new.done else "file changed, and not validated"
        else:
            continue
        was, now = (record.digest if record else None for record in (old, new))
        yield InputChange(input="site", site=site, change=change, before=was, after=now)


def _code(before: Manifest, after: Manifest) -> Iterator[InputChange]:
    """The model, the loss function, and the code of the steps."""
    old, new = (run.model.sha256 if run.model else None for run in (before, after))
    if old != new:
        yield InputChange(input="model", change="changed", before=old, after=new)
    elif _predicts_otherwise(before, after):
        yield InputChange(input="model", change="same source, other predictions", before=old, after=new)
    old, new = (run.loss.sha256 if run.loss else None for run in (before, after))
    if old != new:
        yield InputChange(input="loss", change="changed", before=old, after=new)
    was, now = (
        {r.step: r.inputs["code"] for r in run.steps if "code" in r.inputs} for run in (before, after)
    )
    if steps := [step for step in now if was.get(step, now[step]) != now[step]]:
        yield InputChange(input="code", change=f"source or library versions changed for {', '.join(steps)}")


def _predicts_otherwise(before: Manifest, after: Manifest) -> bool:
    """A function's hash covers its predictions on some rows, so it says this only if those are the same."""
    old, new = before.step("row_scores"), after.step("row_scores")
    if old is None or new is None or old.inputs.get("model") == new.inputs.get("model"):
        return False
    tables = [{(read.site, read.digest) for read in record.upstream} for record in (old, new)]
    return tables[0] == tables[1] and old.inputs.get("settings") == new.inputs.get("settings")


def _changes(before: Mapping[str, Any], after: Mapping[str, Any], *place: str) -> Iterator[SettingChange]:
    for key in {**after, **before}:
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new, *place, key)
        elif old != new:
            yield SettingChange(name=".".join(keys := (*place, key)), before=old, after=new, keys=keys)


def _verdicts(before: Manifest, after: Manifest) -> Iterator[VerdictChange]:
    was, now = ({verdict.site: verdict for verdict in run.sites} for run in (before, after))
    for site in now | was:
        old, new = was.get(site), now.get(site)
        if old is None or new is None or old.included != new.included:
            yield VerdictChange(site=site, before=old, after=new)


def _moves(before: Manifest, after: Manifest) -> Iterator[Move]:
    """In the later run's order of rank."""
    was, now = (
        {a.feature: a for a in sorted(run.attributions, key=lambda a: a.rank)} for run in (before, after)
    )
    for feature in now | was:
        old, new = was.get(feature), now.get(feature)
        if old is None or new is None:
            yield Move(feature=feature, before=old, after=new)
        else:
            low, high = old.ci_low, old.ci_high
            outside = low is not None and high is not None and not low - 1e-12 <= new.value <= high + 1e-12
            yield Move(feature=feature, before=old, after=new, change=new.value - old.value, outside=outside)
