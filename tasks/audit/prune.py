"""Remove old runs, or a withdrawn site's rows.

What goes is found by listing the folder. A manifest can only say what stays, so no path in one is ever
removed. Runs go before their artifacts, and each folder goes in one step, so an interruption breaks no run.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from fushap_lib.options import suggestion
from fushap_lib.pipeline import STEPS
from tasks.audit import folder
from tasks.audit.erasures import Erasure, holding_rows, read_erasures, write_erasures
from tasks.errors import PipelineError, UsageError
from tasks.execute import CHUNKS
from tasks.model.copies import MODEL, copy_of
from tasks.shared_files import SHARED
from tasks.store.folder import ARTIFACT, LATEST, Store
from tasks.store.manifest import MANIFEST, Manifest, StepRecord
from tasks.validate import REPORT

_STAGING = ".staging"
# The validated tables go last: they are what tells whose rows an interrupted prune has left.
_SHELVES = (_STAGING, CHUNKS, SHARED, MODEL, *reversed(STEPS))


@dataclass(frozen=True)
class Pruning:
    """What was removed, or would be.

    Attributes:
        runs: the ids of the runs removed, and `kept` those of the others.
        artifacts: their paths in the output folder.
        size: in bytes.
        affected: the runs that lose a site's rows, and can no longer be recomputed in full.
    """

    runs: tuple[str, ...]
    kept: tuple[str, ...]
    artifacts: tuple[str, ...]
    size: int
    affected: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def prune_runs(store: Store, keep: int, *, dry_run: bool, on_busy: Callable[[str], None]) -> Pruning:
    """Keep the last `keep` published runs, the failed ones among the last `keep` runs, and what they need."""
    with _holding(store, dry_run, on_busy):
        kept = _runs_to_keep(store, keep)
        runs = [run for run in folder.run_ids(store) if run not in kept]
        needed = [record for manifest in kept.values() for record in folder.stored_steps(manifest)]
        pruning = _plan(store, runs, kept, needed)
        if not dry_run:
            _remove(store, pruning)
        return pruning


def erase_site(store: Store, site: str, *, dry_run: bool, on_busy: Callable[[str], None]) -> Pruning:
    """Remove every artifact that can hold the site's rows. One that no run names can hold anybody's."""
    with _holding(store, dry_run, on_busy):
        _latest(store)
        manifests = {run: _believed(store, run) for run in folder.run_ids(store)}
        erasures = read_erasures(store)
        _check_site(store, site, manifests.values(), erasures)
        holding = {run: holding_rows(manifest, site) for run, manifest in manifests.items()}
        doomed = {record.key for records in holding.values() for record in records}
        needed = [
            r for manifest in manifests.values() for r in folder.stored_steps(manifest) if r.key not in doomed
        ]
        pruning = _plan(store, [], manifests, needed)
        _refuse_links(store, (path for name in pruning.artifacts for path in _tree(store.root / name)))
        affected = tuple(run for run, records in holding.items() if records)
        if not dry_run:
            erasure = Erasure(site=site, time=datetime.now(UTC), runs=affected, finished=False)
            earlier = [other for other in erasures if other.site != site or other.finished]
            done = any(other.site == site and {*affected} <= {*other.runs} for other in earlier)
            if pruning.artifacts or not done or len(earlier) < len(erasures):
                write_erasures(store, [*earlier, erasure])
                _remove(store, pruning)
                write_erasures(store, [*earlier, erasure.model_copy(update={"finished": True})])
        return replace(pruning, affected=affected, warnings=tuple(_left_behind(store, site, manifests)))


@contextmanager
def _holding(store: Store, dry_run: bool, on_busy: Callable[[str], None]) -> Iterator[None]:
    """A run holds the lock from start to end, so none is in progress in here. A dry run changes nothing."""
    _refuse_links(store, [store.runs, store.artifacts, *(store.artifacts / name for name in _SHELVES)])
    if dry_run:
        yield
    else:
        with store.lock(on_busy):
            yield


def _runs_to_keep(store: Store, keep: int) -> dict[str, Manifest]:
    runs = folder.run_ids(store)
    ours = [run for run in runs if folder.RUN_ID.fullmatch(run)]
    kept = {run: _believed(store, run) for run in {*runs} - {*ours} | {*ours[-keep:], *_latest(store)}}
    published = 0
    for run in reversed(ours):
        if published == keep:
            folder.read_if_possible(store, run)  # refuses a later format
        elif (manifest := kept.get(run) or _believed(store, run)).status == "published":
            kept[run] = manifest
            published += 1
    return dict(sorted(kept.items()))


def _latest(store: Store) -> list[str]:
    """The run that latest.json names, if there is such a file."""
    if not os.path.lexists(store.root / LATEST):
        return []
    if (latest := folder.latest_id(store)) is None or latest not in folder.run_ids(store):
        raise PipelineError(
            f"{LATEST} is damaged or names a run that is gone, so nothing was removed.\n"
            "  Restore it from a backup, or publish anew with `fushap run`."
        )
    return [latest]


def _believed(store: Store, run: str) -> Manifest:
    manifest = folder.read_if_possible(store, run)
    if manifest is None or folder.doubts(store, run):
        raise PipelineError(
            f"runs/{run}/{MANIFEST} is missing, or not as the run wrote it. What that run needs is unknown, "
            "so nothing was removed.\n  Restore the run's folder from a backup, or move it out of runs/."
        )
    return manifest


def _plan(store: Store, runs: list[str], kept: Mapping[str, Manifest], needed: list[StepRecord]) -> Pruning:
    staying = {copy_of(store, copy).parent for m in kept.values() for copy in (m.model, m.loss) if copy}
    for record in needed:
        place, cache = (store.folder(record.step, record.key or "", d) for d in (record.digest, None))
        staying.add(place)
        if place != cache and _field(cache / ARTIFACT, "digest") == record.digest:
            staying.add(cache)  # the same content again, where the next run looks for it
    shelves = [shelf for name in _SHELVES if (shelf := store.artifacts / name).is_dir()]
    artifacts = [path for shelf in shelves for path in sorted(shelf.iterdir()) if path not in staying]
    files = (path for top in (*(store.runs / run for run in runs), *artifacts) for path in _tree(top))
    return Pruning(
        runs=tuple(runs),
        kept=tuple(kept),
        artifacts=tuple(folder.relative(store, path) for path in artifacts),
        size=sum(path.lstat().st_size for path in files if not path.is_dir()),
    )


def _remove(store: Store, pruning: Pruning) -> None:
    """Each folder is renamed out of its place and then deleted, which needs no free space."""
    staging = store.artifacts / _STAGING
    paths = [*(store.runs / run for run in pruning.runs), *(store.root / name for name in pruning.artifacts)]
    store.artifacts.mkdir(mode=0o700, exist_ok=True)
    for path in (staging, *paths):
        if not os.path.lexists(path):
            continue
        if path.is_symlink() or not path.is_dir():
            path.unlink()
        else:
            shutil.rmtree(path.rename(staging))


def _tree(path: Path) -> Iterator[Path]:
    """The path and all that is in it. Links are not followed."""
    yield path
    if path.is_dir() and not path.is_symlink():
        for inner in path.iterdir():
            yield from _tree(inner)


def _refuse_links(store: Store, paths: Iterable[Path]) -> None:
    if link := next((path for path in paths if path.is_symlink()), None):
        raise PipelineError(
            f"{folder.relative(store, link)} is a link, and prune follows none, so nothing was removed.\n"
            "  Put what it points to in its place."
        )


def _check_site(store: Store, site: str, manifests: Iterable[Manifest], erasures: Iterable[Erasure]) -> None:
    """A misspelt name must not pass for an erasure. A killed run's sites are only in its artifacts."""
    known = {record.site for manifest in manifests for record in manifest.steps}
    known |= {erasure.site for erasure in erasures}
    known |= {_field(report, "site") for report in store.artifacts.glob(f"validate/*/{REPORT}")}
    if site not in known:
        names = sorted(filter(None, known))
        raise UsageError(
            f"No run or artifact in {store.root} has a site '{site}', so nothing was erased."
            f"{suggestion(site, names)}"
        )


def _left_behind(store: Store, site: str, manifests: Mapping[str, Manifest]) -> Iterator[str]:
    """Where the site's rows may still be, or come back from."""
    if manifests and site in manifests[max(manifests)].study.get("sites", {}):
        yield f"{site} was in the last run. Take it out of the study file, or the next run stores it again."
    tables = [r for m in manifests.values() for r in folder.stored_steps(m) if r.step == "validate"]
    own = {record.digest for record in tables if record.site == site}
    stored = (r for r in tables if r.digest in own and store.folder(r.step, r.key or "", r.digest).exists())
    for other in sorted({str(record.site) for record in stored} - {site}):
        yield f"The same table is stored under the name {other}. If that is this site, erase it too."
    for path in sorted(store.artifacts.glob("*")):
        if path.name not in _SHELVES:
            yield f"{folder.relative(store, path)} is not fushap's, and was left as it is."


def _field(path: Path, name: str) -> str | None:
    """A text in a JSON file, if it can be read."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads(path.read_bytes())[name])
    return None
