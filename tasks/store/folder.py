"""The output folder. Everything appears in it whole or not at all, and is trusted only if its hashes hold.

artifacts/<step>/<key>/    a step's files, and artifact.json with their hashes
artifacts/model/<sha256>/  the model's copy
artifacts/.staging/        what is being written
runs/<run id>/             what a run published, and checksums.txt
latest.json                names the last published run
.lock                      held by whoever changes the folder
"""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tasks.errors import PipelineError, UsageError
from tasks.store.hashes import has_hash, hash_bytes, hash_file, hash_json
from tasks.store.manifest import FORMAT, MANIFEST, Manifest, Record, StoredFile, read_document, read_if_sound

ARTIFACT = "artifact.json"
CHECKSUMS = "checksums.txt"
LATEST = "latest.json"


@dataclass(frozen=True)
class Content:
    """A file that is yet to be stored. A file that is `aside` is kept, but no later step's key hashes it."""

    data: bytes
    rows: int | None = None
    aside: bool = False


class Artifact(Record):
    """artifact.json. `digest` hashes the files that are not in `aside`."""

    key: str
    files: dict[str, StoredFile]
    aside: tuple[str, ...] = ()
    digest: str


class Latest(Record):
    """latest.json."""

    format: int = FORMAT
    run_id: str
    directory: str
    manifest_sha256: str


def digest_of(files: Mapping[str, StoredFile], aside: tuple[str, ...] = ()) -> str:
    return hash_json({name: file.sha256 for name, file in files.items() if name not in aside})


def unsound_files(folder: Path, files: Mapping[str, StoredFile]) -> list[str]:
    """The files that are missing from the folder, or differ from their record."""
    return [name for name, file in files.items() if not has_hash(folder / name, file.sha256)]


@dataclass(frozen=True)
class Store:
    root: Path

    @property
    def artifacts(self) -> Path:
        return self.root / "artifacts"

    @property
    def runs(self) -> Path:
        return self.root / "runs"

    def create(self) -> None:
        """Make the folder, unless a later version wrote it."""
        try:
            self.read_latest()
            self.runs.mkdir(parents=True, exist_ok=True)
            self.artifacts.mkdir(mode=0o700, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise UsageError(f"{self.root} cannot be the output folder: a file is in the way.") from None

    @contextmanager
    def lock(self, on_busy: Callable[[str], None]) -> Iterator[None]:
        """Be the only one to change the folder. If another process is, tell `on_busy`, and then wait.

        The system releases the lock when its holder dies, so there is never a stale one to remove.
        """
        from filelock import FileLock, Timeout

        lock = FileLock(self.root / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            on_busy(f"Another fushap command is using {self.root}. Waiting for it to end.")
            lock.acquire(poll_interval=0.2)
        try:
            shutil.rmtree(self.artifacts / ".staging", ignore_errors=True)  # what a killed run was writing
            yield
        finally:
            lock.release()

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder that is removed afterwards, unless it was renamed into its place."""
        folder = self.artifacts / ".staging" / uuid.uuid4().hex
        self.artifacts.mkdir(mode=0o700, exist_ok=True)
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def folder(self, step: str, key: str, digest: str | None = None) -> Path:
        """Where an artifact lies. Give the digest from a manifest to find one that `--force` superseded."""
        if digest is not None and (superseded := self._superseded(step, key, digest)).is_dir():
            return superseded
        return self.artifacts / step / key

    def find(self, step: str, key: str) -> Artifact | None:
        """The key's artifact, if all its files are sound."""
        folder = self.folder(step, key)
        try:
            artifact = Artifact.model_validate_json((folder / ARTIFACT).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None
        whole = artifact.key == key and artifact.digest == digest_of(artifact.files, artifact.aside)
        return artifact if whole and not unsound_files(folder, artifact.files) else None

    def put(self, step: str, key: str, contents: Mapping[str, Content]) -> Artifact:
        """Store a step's files. Other content under the same key is moved aside, as earlier runs need it."""
        files = {
            name: StoredFile(sha256=hash_bytes(content.data), size=len(content.data), rows=content.rows)
            for name, content in contents.items()
        }
        aside = tuple(name for name, content in contents.items() if content.aside)
        artifact = Artifact(key=key, files=files, aside=aside, digest=digest_of(files, aside))
        old = self.find(step, key)
        if old is not None and old.digest == artifact.digest:
            return old
        with self.staging() as draft:
            for name, content in contents.items():
                (draft / name).write_bytes(content.data)
            (draft / ARTIFACT).write_text(artifact.model_dump_json(indent=1))
            place = self.folder(step, key)
            place.parent.mkdir(exist_ok=True)
            if old is not None and not (superseded := self._superseded(step, key, old.digest)).exists():
                place.rename(superseded)
            self.discard(place)
            draft.rename(place)
        return artifact

    def put_file(self, path: Path, content: bytes) -> None:
        """Store a lone file, whole and on the disk, unless it is there and sound."""
        if not has_hash(path, hash_bytes(content)):
            with self.staging() as draft:
                (draft / path.name).write_bytes(content)
                _flush(draft / path.name)
                path.parent.mkdir(parents=True, exist_ok=True)
                (draft / path.name).replace(path)

    def read(self, step: str, key: str, digest: str, name: str, file: StoredFile) -> bytes:
        """One file of an artifact, as it was recorded."""
        folder = self.folder(step, key, digest)
        try:
            content = (folder / name).read_bytes()
        except FileNotFoundError:
            content = b""
        if hash_bytes(content) != file.sha256:
            raise PipelineError(
                f"artifacts/{step}/{folder.name}/{name} is missing or damaged. `fushap run` computes it anew."
            )
        return content

    def discard(self, path: Path) -> None:
        """Remove a folder in one step, so that nobody finds half of it."""
        if os.path.lexists(path):
            with self.staging() as trash:
                path.rename(trash / "discarded")

    def add_run(self, draft: Path, manifest: Manifest) -> Path:
        """Give a staged folder its manifest and its place. If the run was published, make it the latest."""
        (draft / MANIFEST).write_text(manifest.model_dump_json(indent=1) + "\n", encoding="utf-8")
        (draft / CHECKSUMS).write_bytes(_checksums({path.name: hash_file(path) for path in draft.iterdir()}))
        for path in draft.iterdir():
            _flush(path)
        _flush_folder(draft)
        directory = self.runs / manifest.run_id
        self.discard(directory)  # an earlier try at this run, which did not become the latest
        draft.rename(directory)
        _flush_folder(self.runs)
        if manifest.status == "published":
            latest = Latest(
                run_id=manifest.run_id,
                directory=f"runs/{manifest.run_id}",
                manifest_sha256=hash_file(directory / MANIFEST),
            )
            self.put_file(self.root / LATEST, f"{latest.model_dump_json(indent=1)}\n".encode())
            _flush_folder(self.root)
        return directory

    def is_whole(self, run_id: str, files: Mapping[str, StoredFile]) -> bool:
        """Whether a run's folder still holds these published files, and their checksums."""
        folder = self.runs / run_id
        hashes = {name: file.sha256 for name, file in files.items()}
        checksums = _checksums(hashes | {MANIFEST: hash_file(folder / MANIFEST)})
        return has_hash(folder / CHECKSUMS, hash_bytes(checksums)) and not unsound_files(folder, files)

    def read_latest(self) -> Latest | None:
        """latest.json, or None if it is missing or damaged."""
        try:
            return Latest.model_validate(read_document(self.root / LATEST, LATEST))
        except (FileNotFoundError, ValueError):
            return None

    def latest(self) -> Manifest | None:
        """The manifest of the last published run, if it is still the one that latest.json vouches for."""
        latest = self.read_latest()
        if latest is None or (manifest := read_if_sound(self.runs / latest.run_id)) is None:
            return None
        return manifest if has_hash(self.runs / latest.run_id / MANIFEST, latest.manifest_sha256) else None

    def _superseded(self, step: str, key: str, digest: str) -> Path:
        return self.artifacts / step / f"{key}-{digest[:16]}"


def _checksums(hashes: Mapping[str, str]) -> bytes:
    """As `sha256sum -c` reads them."""
    return "".join(f"{hashes[name]}  {name}\n" for name in sorted(hashes)).encode()


def _flush(path: Path) -> None:
    """To the disk, so that a power cut cannot leave latest.json naming a run that never got there."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _flush_folder(path: Path) -> None:
    with suppress(OSError):  # some network file systems cannot
        _flush(path)
