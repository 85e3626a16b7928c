"""Verify a run's chain of hashes: latest.json, the manifest, the published files, and every artifact."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tasks.audit import folder
from tasks.audit.erasures import ERASURES, Erasure, erased_steps, read_erasures
from tasks.errors import PipelineError
from tasks.model.copies import copy_of
from tasks.outcome import label
from tasks.store.folder import ARTIFACT, CHECKSUMS, LATEST, Artifact, Store, digest_of
from tasks.store.hashes import hash_file, hash_json
from tasks.store.manifest import FORMAT, MANIFEST, FormatError, Manifest, StepRecord

Recomputed = Literal["identical", "close", "differs", "failed"]

_CHANGED = "has changed since the run"


@dataclass(frozen=True)
class Difference:
    """`path` is relative to the output folder, and `message` begins with it."""

    message: str
    path: str
    step: str | None = None
    site: str | None = None


@dataclass(frozen=True)
class StepAudit:
    """`recomputed` is None for a step that was not redone."""

    step: str
    site: str | None
    status: Literal["verified", "differs", "erased"]
    files: int
    recomputed: Recomputed | None = None


@dataclass(frozen=True)
class Audit:
    """`manifest` is None if it cannot be read."""

    run_id: str | None
    manifest: Manifest | None
    differences: tuple[Difference, ...]
    steps: tuple[StepAudit, ...] = ()
    erasures: tuple[Erasure, ...] = ()
    warnings: tuple[str, ...] = ()


def difference(path: str, fact: str, record: StepRecord | None = None) -> Difference:
    if record is None:
        return Difference(f"{path} {fact}.", path)
    return Difference(
        f"{path}, of {label(record.step, record.site)}, {fact}.", path, record.step, record.site
    )


def verify(store: Store, name: str | None = None) -> Audit:
    """Audit a run, by default the latest. Reads nothing outside the output folder, and writes nothing."""
    run, differences, warnings = _choose(store, name)
    if run is None:
        return Audit(None, None, tuple(differences))
    manifest = folder.read_if_possible(store, run)
    if manifest is None:
        unread = difference(f"runs/{run}/{MANIFEST}", "is missing or damaged, so nothing can be verified")
        return Audit(run, None, (*differences, unread))
    try:
        erasures = tuple(erasure for erasure in read_erasures(store) if run in erasure.runs)
    except FormatError:
        raise
    except PipelineError:
        erasures = ()
        differences.append(difference(ERASURES, "is damaged"))

    differences += [*_check_manifest(store, run, manifest), *_check_run_folder(store, run, manifest)]
    differences += _check_copies(store, manifest)
    erased = erased_steps(store, run, manifest, erasures)
    steps = []
    for record in (record for record in manifest.steps if record.done):
        if record.key in erased:
            steps.append(StepAudit(record.step, record.site, "erased", 0))
            continue
        if record.step != "publish":
            differences += _check_artifact(store, run, record)
        differs = any((found.step, found.site) == (record.step, record.site) for found in differences)
        steps.append(
            StepAudit(record.step, record.site, "differs" if differs else "verified", len(record.files))
        )
    warnings += _erasure_warnings(store, run, manifest, erasures)
    return Audit(run, manifest, tuple(dict.fromkeys(differences)), tuple(steps), erasures, tuple(warnings))


def _choose(store: Store, name: str | None) -> tuple[str | None, list[Difference], list[str]]:
    """The run, and what is wrong with latest.json. If that names none, the last published run stands in."""
    if name not in (None, "latest"):
        run = folder.resolve(store, name)
        return run, _check_latest(store) if run == folder.latest_id(store) else [], []
    runs, latest = folder.run_ids(store), folder.latest_id(store)
    if latest is not None and latest in runs:
        later = [run for run in runs if run > latest and folder.RUN_ID.fullmatch(run)]
        warnings = [
            f"Run {run} is newer than the one that {LATEST} names. It was stopped at its very end, or an "
            f"earlier {LATEST} was put back."
            for run in later
            if (manifest := folder.read_if_possible(store, run)) and manifest.status == "published"
        ]
        return latest, _check_latest(store), warnings
    published, exists = folder.published_ids(store), (store.root / LATEST).exists()
    if not published and not exists:
        folder.resolve(store, None)  # says that nothing was published
    fact = f"names runs/{latest}, which is missing" if latest else "is damaged" if exists else "is missing"
    return published[-1] if published else None, [difference(LATEST, fact)], []


def _check_latest(store: Store) -> list[Difference]:
    latest = store.read_latest()
    assert latest is not None
    written = latest.model_dump_json(indent=1, exclude_unset=True) + "\n"
    sound = "format" in latest.model_fields_set and 1 <= latest.format <= FORMAT
    sound &= latest.directory == f"runs/{latest.run_id}"
    sound &= (store.root / LATEST).read_bytes() == written.encode()
    return [] if sound else [difference(LATEST, _CHANGED)]


def _check_manifest(store: Store, run: str, manifest: Manifest) -> Iterator[Difference]:
    """Against the hashes that others keep of it, and against itself."""
    place, witnesses = f"runs/{run}/{MANIFEST}", folder.witnesses(store, run)
    if disagreeing := [name for name, agrees in witnesses.items() if not agrees]:
        if len(disagreeing) < len(witnesses):
            yield difference(disagreeing[0], f"does not have the hash of {place}; one of them has changed")
        else:
            yield difference(place, f"does not have the hash that {' and '.join(disagreeing)} recorded")
    if manifest.run_id != run:
        yield difference(place, f"belongs to run {manifest.run_id}")
    if run == folder.latest_id(store) and manifest.status != "published":
        yield difference(LATEST, "names a run that was not published")
    records = {(record.step, record.site): record for record in manifest.steps}
    for record in (record for record in manifest.steps if record.done):
        for upstream in record.upstream:
            source = records.get((upstream.step, upstream.site))
            if source is None or (source.key, source.digest) != (upstream.key, upstream.digest):
                fact = f"says that the step read another {label(upstream.step, upstream.site)} than the run's"
                yield difference(place, fact, record)
        if record.key != _key_of(record):
            yield difference(place, "has a key that does not follow from the step's inputs", record)


def _key_of(record: StepRecord) -> str:
    """As format 1 defines it."""
    read = sorted([upstream.step, upstream.site or "", upstream.digest] for upstream in record.upstream)
    return hash_json([record.step, record.site, record.inputs, read])[:32]


def _check_run_folder(store: Store, run: str, manifest: Manifest) -> Iterator[Difference]:
    """A published run's files are in its manifest. A failed run's page is only in the checksums."""
    checksums, record = folder.read_checksums(store, run), manifest.step("publish")
    listed = {name: sha256 for name, sha256 in (checksums or {}).items() if name != MANIFEST}
    if record is None or not record.done:
        record, hashes = None, listed
    else:
        hashes = _hashes(record)
        if record.digest != digest_of(record.files):
            yield difference(f"runs/{run}/{MANIFEST}", "lists other files than its digest covers", record)
    if checksums is None:
        yield difference(f"runs/{run}/{CHECKSUMS}", "is missing or damaged")
    elif listed != hashes:
        yield difference(f"runs/{run}/{CHECKSUMS}", "does not agree with the manifest")
    if hashes:
        yield from _check_files(store, store.runs / run, hashes, (MANIFEST, CHECKSUMS), record)


def _check_artifact(store: Store, run: str, record: StepRecord) -> Iterator[Difference]:
    place = folder.folder_of(store, run, record)
    if not place.is_dir():
        yield difference(folder.relative(store, place), "is missing", record)
        return
    yield from _check_files(store, place, _hashes(record), (ARTIFACT,), record)
    path = place / ARTIFACT
    content = path.read_bytes() if path.is_file() else b""
    try:
        artifact = Artifact.model_validate_json(content)
    except ValueError:
        yield difference(folder.relative(store, path), "is missing or damaged", record)
        return
    same = (artifact.key, artifact.digest, artifact.files) == (record.key, record.digest, record.files)
    same &= record.digest == digest_of(record.files, artifact.aside)
    if not same or content != artifact.model_dump_json(indent=1, exclude_unset=True).encode():
        yield difference(folder.relative(store, path), "does not agree with the manifest", record)


def _check_copies(store: Store, manifest: Manifest) -> Iterator[Difference]:
    """The model and the loss function. Other runs may have stored the same content under other names."""
    for copy in filter(None, (manifest.model, manifest.loss)):
        place = copy_of(store, copy).parent
        twins = [path.name for path in place.glob("*") if path.is_file() and hash_file(path) == copy.sha256]
        yield from _check_files(store, place, {copy.file: copy.sha256}, tuple(twins), None)


def _check_files(
    store: Store, place: Path, hashes: Mapping[str, str], others: tuple[str, ...], record: StepRecord | None
) -> Iterator[Difference]:
    """The folder holds these files, and nothing else but `others`."""
    present = {path.name: path for path in place.iterdir()} if place.is_dir() else {}
    inside = folder.relative(store, place)
    for name, sha256 in hashes.items():
        if name not in present or not present[name].is_file():
            yield difference(f"{inside}/{name}", "is missing", record)
        elif hash_file(present[name]) != sha256:
            yield difference(f"{inside}/{name}", _CHANGED, record)
    for name in sorted(present.keys() - {*hashes, *others}):
        yield difference(f"{inside}/{name}", "was added after the run", record)


def _hashes(record: StepRecord) -> dict[str, str]:
    return {name: file.sha256 for name, file in record.files.items()}


def _erasure_warnings(store: Store, run: str, manifest: Manifest, erasures: tuple[Erasure, ...]) -> list[str]:
    warnings = []
    for erasure in {erasure.site: erasure for erasure in erasures}.values():
        table, site = manifest.step("validate", erasure.site), erasure.site
        if not erasure.finished:
            warnings.append(
                f"The erasure of {site} was interrupted. Finish it: `fushap prune --site {site}`."
            )
        elif table and table.done and table.key not in erased_steps(store, run, manifest, [erasure]):
            warnings.append(
                f"{site}'s rows were stored again after their erasure. If it has withdrawn, take it out of "
                f"the study file, and repeat `fushap prune --site {site}`."
            )
    return warnings
