"""Files that several sites share. A run reads them once, and keys each site by its own rows in them.

Finding a site's rows needs pandas. So artifacts/shared/ remembers their hash for each content of the files,
and neither a run nor `fushap status` reads a table while the files stay as they are. It holds no row.
"""

import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from data_contracts.report import Note
from data_contracts.study import Study, contract_settings
from data_contracts.study.loading import sharing
from tasks.job import Job, hash_delivery, stamps
from tasks.memory import keep
from tasks.outcome import PassingError
from tasks.store.hashes import hash_json
from tasks.store.manifest import Record

if TYPE_CHECKING:
    from data_contracts.checks.reading import Reader, Source

SHARED = "shared"  # in artifacts/
CHANGED = "its file changed while it was read. Let the delivery finish, and run again."


class OwnRows(Record):
    """A site's rows in the files. What lies around them is counted apart, as it changes with other sites."""

    sha256: str
    ignored: tuple[Note, ...]


class SharedFiles:
    """The files of some sites, as they were at one moment of a run."""

    def __init__(self, study: Study, sites: list[str]) -> None:
        self.study, self.sites = study, sites
        self._lock = threading.RLock()
        self._start_over()

    def own_rows(self, job: Job) -> OwnRows:
        with self._lock:
            if job.site not in self._rows:
                self._rows[job.site] = self._remembered(job) or _own_rows(self._read(job))
            return self._rows[job.site]

    def source(self, job: Job) -> "Source":
        """The very rows that the job's key hashes."""
        with self._lock:
            source = self._read(job)
            if source.digest() != job.inputs["files"]:
                self._memo(job).unlink(missing_ok=True)
                self._start_over()
                raise PassingError(CHANGED)
            return source

    def remember(self, job: Job) -> None:
        with self._lock:
            job.setting.store.put_file(self._memo(job), self.own_rows(job).model_dump_json().encode())

    def _start_over(self) -> None:
        self._reader: Reader | None = None
        self._rows: dict[str | None, OwnRows] = {}
        self._contents: dict[tuple[str, ...], str] = {}
        self._confirmed: set[tuple[str, ...]] = set()
        self._settings = hash_json([contract_settings(self.study, site) for site in self.sites])

    def _content(self, site: str) -> str:
        if (paths := self.study.paths_at(site)) not in self._contents:
            self._contents[paths] = hash_delivery(self.study, site)
        return self._contents[paths]

    def _memo(self, job: Job) -> Path:
        key = hash_json([job.site, self._content(str(job.site)), self._settings, job.inputs["code"]])
        return job.setting.store.artifacts / SHARED / f"{key[:32]}.json"

    def _remembered(self, job: Job) -> OwnRows | None:
        with suppress(OSError, ValueError):
            return None if job.force else OwnRows.model_validate_json(self._memo(job).read_bytes())
        return None

    def _read(self, job: Job) -> "Source":
        with job.importing():
            from data_contracts.checks.reading import Reader

        site = str(job.site)
        before, self._reader = self._content(site), self._reader or Reader(self.study)
        source = self._reader.read(site)
        if (paths := self.study.paths_at(site)) not in self._confirmed:
            if hash_delivery(self.study, site) != before:
                self._start_over()
                raise PassingError(CHANGED)
            self._confirmed.add(paths)
        return source


def shared_files(job: Job) -> SharedFiles | None:
    """The site's files, if other sites read them too."""
    study = job.setting.study
    if len(sites := sharing(study, str(job.site))) == 1:
        return None
    moment = [stamps(study, site) for site in {study.paths_at(site): site for site in sites}.values()]
    return keep(repr((job.setting.token, sites, moment)), lambda: SharedFiles(study, sites))


def _own_rows(source: "Source") -> OwnRows:
    return OwnRows(sha256=source.digest(), ignored=tuple(source.ignored))
