"""An output folder's runs: which there are, which one is meant, and whether its manifest can be believed."""

import re
from contextlib import suppress
from pathlib import Path

from tasks.errors import PipelineError, UsageError
from tasks.store.folder import CHECKSUMS, LATEST, Store
from tasks.store.hashes import hash_file
from tasks.store.manifest import MANIFEST, FormatError, Manifest, StepRecord, read_manifest

RUN_ID = re.compile(r"\d{8}-\d{6}-\d{6}")

_CHECKSUM = re.compile(r"([0-9a-f]{64})  ([^\n]+)\n")


def open_store(root: Path) -> Store:
    """The store in a folder that fushap wrote. Creates nothing."""
    store = Store(root)
    with suppress(OSError):
        store.read_latest()  # refuses a later format
    # Other tools call their folders runs/ and artifacts/ too.
    begun = (root / ".lock").is_file() and store.artifacts.is_dir() and store.runs.is_dir()
    if begun or any(map(RUN_ID.fullmatch, run_ids(store))) or (root.is_dir() and store.read_latest()):
        return store
    if not root.exists():
        fact = "does not exist"
    elif (root / MANIFEST).is_file():
        fact = "is one run's folder, not the output folder that holds runs/ and artifacts/"
    else:
        fact = "is not an output folder of fushap: it holds no run"
    raise UsageError(f"{root} {fact}.\n  Give --out the folder that `fushap run` was given.")


def run_ids(store: Store) -> list[str]:
    """The runs, oldest first. A run's folder that someone renamed or copied counts."""
    if not store.runs.is_dir():
        return []
    return sorted(
        folder.name
        for folder in store.runs.iterdir()
        if folder.is_dir() and (RUN_ID.fullmatch(folder.name) or (folder / MANIFEST).is_file())
    )


def latest_id(store: Store) -> str | None:
    """The run that latest.json names, whether or not it is there."""
    latest = store.read_latest()
    return latest.run_id if latest else None


def published_ids(store: Store) -> list[str]:
    """The runs that can be read and were published, oldest first."""
    manifests = {run: read_if_possible(store, run) for run in run_ids(store)}
    return [run for run, manifest in manifests.items() if manifest and manifest.status == "published"]


def resolve(store: Store, name: str | None) -> str:
    """The id of the run that is meant by an id, its beginning, its folder's path, or "latest"."""
    runs, advice = run_ids(store), f"`fushap runs --out {store.root}` lists the runs."
    if name is None or name == "latest":
        if (latest := latest_id(store)) in runs:
            return str(latest)
        if (store.root / LATEST).exists() or published_ids(store):
            raise PipelineError(
                f"{LATEST} is missing or damaged, or names a run that is gone.\n"
                f"  Restore it, publish anew with `fushap run`, or name a run: {advice}"
            )
        failed = (
            f" The last one failed: `fushap show {runs[-1]} --out {store.root}` says why." if runs else ""
        )
        raise UsageError(f"No run has been published in {store.root}.{failed}")
    start = Path(name).name
    matches = [start] if start in runs else [run for run in runs if start and run.startswith(start)]
    if not matches:
        raise UsageError(f"There is no run '{name}' in {store.root}.\n  {advice}")
    if len(matches) > 1:
        raise UsageError(f"'{name}' could be any of {len(matches)} runs.\n  Give more of the id. {advice}")
    return matches[0]


def read_run(store: Store, run: str) -> Manifest:
    """A run's manifest. No name in it leads out of the output folder."""
    manifest = read_manifest(store.runs / run)
    names = [name for copy in (manifest.model, manifest.loss) if copy for name in (copy.sha256, copy.file)]
    for record in manifest.steps:
        if record.done:
            names += [record.step, record.key or "", record.digest or "", *record.files]
    if any(name in ("", ".", "..") or "/" in name or "\0" in name for name in names):
        raise PipelineError(
            f"runs/{run}/{MANIFEST} is damaged: it names a file that cannot be in the output folder. "
            "Restore it from a backup."
        )
    return manifest


def read_if_possible(store: Store, run: str) -> Manifest | None:
    """None for a damaged manifest. A later format is still refused."""
    try:
        return read_run(store, run)
    except FormatError:
        raise
    except PipelineError:
        return None


def read_checksums(store: Store, run: str) -> dict[str, str] | None:
    """The hash of each file that a run wrote, or None if the list is missing or damaged."""
    path = store.runs / run / CHECKSUMS
    text = path.read_bytes().decode(errors="replace") if path.is_file() else ""
    hashes = {name: sha256 for sha256, name in _CHECKSUM.findall(text)}
    whole = text == "".join(f"{sha256}  {name}\n" for name, sha256 in hashes.items())
    return hashes if whole and MANIFEST in hashes else None


def witnesses(store: Store, run: str) -> dict[str, bool]:
    """The files that record the hash of a run's manifest, and whether each agrees with it."""
    sha256, found = hash_file(store.runs / run / MANIFEST), {}
    if checksums := read_checksums(store, run):
        found[f"runs/{run}/{CHECKSUMS}"] = checksums[MANIFEST] == sha256
    if (latest := store.read_latest()) and latest.run_id == run:
        found[LATEST] = latest.manifest_sha256 == sha256
    return found


def doubts(store: Store, run: str) -> list[str]:
    """A warning, unless the manifest is known to be as its run wrote it."""
    agreeing = witnesses(store, run).values()
    if agreeing and all(agreeing):
        return []
    return [f"runs/{run}/{MANIFEST} may have been changed since the run. See `fushap audit {run}`."]


def stored_steps(manifest: Manifest) -> list[StepRecord]:
    """The steps that have a folder in artifacts/."""
    return [record for record in manifest.steps if record.done and record.step != "publish"]


def folder_of(store: Store, run: str, record: StepRecord) -> Path:
    """Where a finished step's files lie."""
    if record.step == "publish":
        return store.runs / run
    return store.folder(record.step, record.key or "", record.digest)


def relative(store: Store, path: Path) -> str:
    return path.relative_to(store.root).as_posix()
