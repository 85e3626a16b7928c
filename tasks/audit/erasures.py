"""Which artifacts hold a site's rows, and erasures.json, the record that they were removed on purpose."""

from collections.abc import Sequence
from datetime import datetime

from fushap_lib.pipeline import STEPS
from tasks.audit.folder import stored_steps
from tasks.errors import PipelineError
from tasks.store.folder import Store
from tasks.store.manifest import FORMAT, Manifest, Record, StepRecord, read_document

ERASURES = "erasures.json"


class Erasure(Record):
    """One `prune --site`. `runs` are those that had the site's rows."""

    site: str
    time: datetime
    runs: tuple[str, ...]
    finished: bool

    def text(self) -> str:
        fact = "its rows were erased" if self.finished else "an unfinished erasure of its rows began"
        return f"{self.site} has withdrawn: {fact} on {self.time:%Y-%m-%d %H:%M} UTC."


class _Erasures(Record):
    format: int = FORMAT
    erasures: tuple[Erasure, ...]


def holding_rows(manifest: Manifest, site: str) -> list[StepRecord]:
    """The steps whose artifacts can hold a value for a single row or cluster of the site."""
    holding: dict[tuple[str, str | None], StepRecord] = {}
    for record in stored_steps(manifest):
        step, population = STEPS.get(record.step), manifest.study.get("population")
        holds = "read" if step is None else (population and step.holds_with_population) or step.holds
        reads_rows = any((upstream.step, upstream.site) in holding for upstream in record.upstream)
        if (holds != "none" and record.site == site) or (holds == "read" and reads_rows):
            holding[record.step, record.site] = record
    return list(holding.values())


def erased_steps(store: Store, run: str, manifest: Manifest, erasures: Sequence[Erasure]) -> set[str | None]:
    """The keys of the run's artifacts that an erasure removed, and that no run has stored again."""
    return {
        record.key
        for erasure in erasures
        if run in erasure.runs
        for record in holding_rows(manifest, erasure.site)
        if _is_gone(store, record)
    }


def read_erasures(store: Store) -> tuple[Erasure, ...]:
    try:
        return _Erasures.model_validate(read_document(store.root / ERASURES, ERASURES)).erasures
    except FileNotFoundError:
        return ()
    except ValueError:
        raise PipelineError(
            f"{ERASURES} is damaged. Restore it from a backup, or delete it and repeat each "
            "`fushap prune --site`."
        ) from None


def write_erasures(store: Store, erasures: Sequence[Erasure]) -> None:
    """Whole or not at all, and on the disk before anything is removed."""
    text = _Erasures(erasures=tuple(erasures)).model_dump_json(indent=1) + "\n"
    store.put_file(store.root / ERASURES, text.encode())


def _is_gone(store: Store, record: StepRecord) -> bool:
    """A later run may have stored other content under the same key."""
    place = store.folder(record.step, record.key or "", record.digest)
    if not place.exists():
        return True
    if place.name != record.key:
        return False
    other = store.find(record.step, record.key)
    return other is not None and other.digest != record.digest
