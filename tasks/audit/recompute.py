"""Redo a run's steps from its stored tables, and compare the numbers."""

import io
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from data_contracts.study import LossFunction, Model, Study
from fushap_lib.arrays import FloatArray
from fushap_lib.errors import UntrustedModelError
from fushap_lib.pipeline import PRELIMINARY, PUBLISH, ROW_SCORES, STEPS, VALIDATE
from fushap_lib.registry import METHODS
from fushap_lib.result import Result
from tasks.audit import folder
from tasks.audit.verify import Audit, Difference, Recomputed, difference
from tasks.errors import UsageError, describe, show_if_debugging
from tasks.execute import compute, files_of
from tasks.job import Job, Reads, Setting, StepId, needs, plan
from tasks.memory import forget
from tasks.model.copies import MODEL
from tasks.outcome import label
from tasks.report.tables import site_table, write_tables
from tasks.store.codec import decode_frame
from tasks.store.folder import Store
from tasks.store.hashes import hash_code, versions
from tasks.store.manifest import MANIFEST, Attribution, Manifest, Record, StepRecord, Verdict

# Of a number, or of its column's typical size. Another processor rounds differently.
TOLERANCE = 1e-6
_NOISE = 1e-12  # of the largest number in a table: what an ignored feature's zero may come out as


def recompute(store: Store, audit: Audit, *, trust: bool) -> Audit:
    """The audit, with every step redone whose inputs are still there. Each starts from the stored ones.

    `trust` allows a stored model or loss function to run code. What the manifest says of trust is ignored.
    """
    if audit.differences or audit.manifest is None or audit.run_id is None:
        return replace(audit, warnings=(*audit.warnings, "Nothing was recomputed, since files differ."))
    manifest = audit.manifest
    erased = {(step.step, step.site) for step in audit.steps if step.status == "erased"}
    computed = [record for record in manifest.steps if record.done and record.step != VALIDATE.name]
    other_code = any(r.step not in STEPS or r.inputs.get("code") != hash_code(r.step) for r in computed)
    redoing = _Redoing(_setting(store, manifest, trust), manifest, {} if other_code else None)
    revised = other_code and _revised(redoing.setting.study, manifest)
    if revised:  # a sound run must not fail because the method has improved since
        same = redoing.leading_to((PRELIMINARY.name, None))
        computed = [record for record in computed if (record.step, record.site) in same]
    verdicts: dict[StepId, Recomputed] = {}
    differences: list[Difference] = []
    try:
        # The model first: a refusal to load it should not come after minutes of other work.
        first = redoing.leading_to((ROW_SCORES.name, None))
        for record in sorted(computed, key=lambda record: (record.step, record.site) not in first):
            step = record.step, record.site
            if step in redoing.plan and not erased & {step, *needs(redoing.plan[step])}:
                verdicts[step], found = redoing.step(record)
                differences += found
            elif other_code:
                erased.add(step)  # what follows cannot start from its stored tables
    finally:
        forget()
    warnings = list(audit.warnings)
    if len(verdicts) < len(computed):
        warnings.append(f"{len(computed) - len(verdicts)} steps were not recomputed: they need erased rows.")
    if revised:
        warnings.append(
            f"The method has changed since fushap {manifest.versions['fushap']} made this run, so the "
            "partial sites' steps and the published numbers were not recomputed. Their hashes were verified. "
            "To recompute them, audit with that version."
        )
    elif other_code:
        warnings.append(_other_versions(manifest))
    steps = tuple(replace(step, recomputed=verdicts.get((step.step, step.site))) for step in audit.steps)
    return replace(audit, differences=tuple(differences), steps=steps, warnings=tuple(warnings))


@dataclass(frozen=True)
class _Redoing:
    """Other code may have stored other tables. Then each step starts from the results `known` so far."""

    setting: Setting
    manifest: Manifest
    known: dict[StepId, Any] | None

    @cached_property
    def plan(self) -> dict[StepId, Reads]:
        return plan(self.setting.study, without=self.manifest.excluded)

    def leading_to(self, step: StepId) -> set[StepId]:
        """The step, and all that it depends on."""
        return {step}.union(*map(self.leading_to, needs(self.plan[step])))

    def step(self, record: StepRecord) -> tuple[Recomputed, list[Difference]]:
        store, step = self.setting.store, (record.step, record.site)
        place = folder.folder_of(store, self.manifest.run_id, record)
        inside = folder.relative(store, place)
        job = Job(*step, self.setting, self.plan[step]).after(self.manifest.steps)
        try:
            result = compute(job, self.known or {})
            if record.step == PUBLISH.name:
                files, facts = self._publish(result)
            else:
                files, facts = {name: content.data for name, content in files_of(job, result).items()}, {}
        except UntrustedModelError:
            raise UsageError(
                "The run's model or loss function can run code when it is loaded.\n  If you trust whoever "
                "wrote this folder, add --trust. Without --recompute, nothing is loaded."
            ) from None
        except (Exception, SystemExit) as error:
            show_if_debugging(error)
            message = f"{label(record.step, record.site)} could not be recomputed: {describe(error)}"
            if isinstance(error.__cause__, ModuleNotFoundError):
                message += "\n  An audit reads nothing beside the study file: put that module on PYTHONPATH."
            return "failed", [Difference(message, inside, record.step, record.site)]
        stored = [name for name in record.files if name.endswith((".csv", ".parquet"))]
        changed = {name: data for name in stored if (data := (place / name).read_bytes()) != files.get(name)}
        if self.known is not None:
            self.known[step] = result
        facts |= dict(_compare_files(changed, files, shared_only=self.known is not None))
        found = [difference(f"{inside}/{name}", fact, record) for name, fact in facts.items()]
        return "differs" if found else "close" if changed else "identical", found

    def _publish(self, result: Result) -> tuple[dict[str, bytes], dict[str, str]]:
        """The published tables, and how the manifest's own copy of the answer differs."""
        with tempfile.TemporaryDirectory() as directory:
            write_tables(Path(directory), result, site_table(result, self.manifest))
            files = {path.name: path.read_bytes() for path in Path(directory).iterdir()}
        used = [verdict for verdict in self.manifest.sites if verdict.site not in self.manifest.excluded]
        fact = _compare_records(self.manifest.attributions, Attribution.rows_of(result.table), "feature")
        fact = fact or _compare_records(used, Verdict.rows_of(result.sites), "site")
        return files, {MANIFEST: fact} if fact else {}


def compare_tables(stored: pd.DataFrame, redone: pd.DataFrame) -> str | None:
    """How two tables differ by more than rounding, in counts: the values may be a row's."""
    if list(stored.columns) != list(redone.columns) or len(stored) != len(redone):
        return "has other rows or columns when recomputed"
    largest = max((_size(column, np.max) for _, column in stored.items() if _is_real(column)), default=0)
    wrong = {}
    for name, column in stored.items():
        if _is_real(column) and _is_real(redone[name]):
            slack = TOLERANCE * _size(column, np.median) + _NOISE * largest
            same = np.isclose(redone[name], column, rtol=TOLERANCE, atol=slack, equal_nan=True)
        else:
            before, now = (np.where(x.isna(), None, x.astype(object)) for x in (column, redone[name]))
            same = before == now
        if not same.all():
            wrong[name] = ~same
    if not wrong:
        return None
    rows = int(np.logical_or.reduce(list(wrong.values())).sum())
    more = f" and {len(wrong) - 1} more" if len(wrong) > 1 else ""
    return (
        f"differs when recomputed, in {rows:,} of {len(stored):,} rows (column '{next(iter(wrong))}'{more})"
    )


def _compare_records(records: Sequence[Record], redone: Sequence[Record], key: str) -> str | None:
    rows = (sorted((row.model_dump() for row in side), key=itemgetter(key)) for side in (records, redone))
    return compare_tables(*map(pd.DataFrame, rows))


def _compare_files(
    stored: Mapping[str, bytes], redone: Mapping[str, bytes], *, shared_only: bool
) -> Iterator[tuple[str, str]]:
    """`shared_only` compares the columns of numbers that both versions store."""
    for name, content in stored.items():
        if name not in redone:
            yield from () if shared_only else [(name, "is not among the recomputed files")]
            continue
        old, new = _table(name, content), _table(name, redone[name])
        if shared_only:
            columns = [column for column in old.select_dtypes(["number", "bool"]) if column in new]
            old, new = old[columns], new[columns]
        if len(old.columns) and (fact := compare_tables(old, new)):
            yield name, fact


def _table(name: str, content: bytes) -> pd.DataFrame:
    return pd.read_csv(io.BytesIO(content)) if name.endswith(".csv") else decode_frame(content)


def _is_real(column: pd.Series) -> bool:
    return bool(column.dtype == np.float64)


def _size(column: pd.Series, statistic: Callable[[FloatArray], Any]) -> float:
    sizes = np.abs(column.to_numpy())
    sizes = sizes[np.isfinite(sizes)]
    return float(statistic(sizes)) if len(sizes) else 0.0


def _setting(store: Store, manifest: Manifest, trust: bool) -> Setting:
    """The study's folder is that of the model's copy, so no code is found that the audit has not verified."""
    assert manifest.model is not None
    study = Study.model_validate(manifest.study | {"folder": store.folder(MODEL, manifest.model.sha256)})
    trusted = {
        name: part.model_copy(update={"trusted": trust})
        for name, part in (("model", study.model), ("loss", study.loss))
        if isinstance(part, Model | LossFunction)
    }
    return Setting(study.model_copy(update=trusted), store, manifest.model, manifest.loss, stored_only=True)


def _revised(study: Study, manifest: Manifest) -> bool:
    fused = any(site.role == "partial" for site in study.sites.values()) and study.population is None
    return fused and manifest.versions.get("fushap") in METHODS[study.method].fused_otherwise_in


def _other_versions(manifest: Manifest) -> str:
    now = versions()
    others = [f"{name} {then}" for name, then in manifest.versions.items() if now.get(name) != then]
    return (
        f"The run was made with {', '.join(others) or 'other source code of fushap'}, so its numbers may "
        "differ from those recomputed here. Only the same versions are sure to give the same numbers."
    )
