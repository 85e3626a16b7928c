"""A run's artifacts as `fushap show` describes them: where each lies, what it read, and what it holds."""

from pathlib import Path
from typing import Any, Literal

from fushap_lib.options import suggestion
from fushap_lib.pipeline import STEPS
from tasks.audit import folder
from tasks.audit.erasures import erased_steps, read_erasures
from tasks.audit.summaries import Column, columns_of, rows_of
from tasks.errors import UsageError
from tasks.store.folder import Store
from tasks.store.hashes import has_hash
from tasks.store.manifest import Manifest, Record, StepRecord, StepStatus, StoredFile, Upstream


class FileView(Record):
    """A Parquet file that is sound has `columns`, and `content` too if it holds only statistics."""

    name: str
    state: Literal["sound", "changed", "missing", "erased"]
    sha256: str
    size: int
    rows: int | None
    columns: tuple[Column, ...] = ()
    content: tuple[dict[str, Any], ...] | None = None


class ArtifactView(Record):
    """A step that failed or was skipped has no `path`."""

    step: str
    site: str | None
    status: StepStatus
    key: str | None
    digest: str | None
    inputs: dict[str, str]
    upstream: tuple[Upstream, ...]
    path: str | None
    files: tuple[FileView, ...]


def describe_artifacts(
    store: Store, run: str, manifest: Manifest, step: str | None, site: str | None
) -> list[ArtifactView]:
    """Those of one step, of one site, or of both."""
    erased = erased_steps(store, run, manifest, read_erasures(store))
    views = []
    for record in _select(manifest, step, site):
        place = folder.folder_of(store, run, record)
        files = [
            _file(record, place / name, file, record.key in erased) for name, file in record.files.items()
        ]
        found = {"path": str(place) if record.done else None, "files": files}
        views.append(ArtifactView.model_validate(dict(record) | found))
    return views


def _select(manifest: Manifest, step: str | None, site: str | None) -> list[StepRecord]:
    sites = list(dict.fromkeys(record.site for record in manifest.steps if record.site))
    if step is not None and step not in STEPS:
        raise UsageError(
            f"There is no step '{step}'.{suggestion(step, STEPS)}\n  The steps are {', '.join(STEPS)}."
        )
    if site is not None and site not in sites:
        raise UsageError(f"Run {manifest.run_id} has no site '{site}'.{suggestion(site, sites)}")
    records = [record for record in manifest.steps if step in (None, record.step)]
    if chosen := [record for record in records if site in (None, record.site)]:
        return chosen
    if records and records[0].site is None:
        raise UsageError(f"{step} runs once, not for each site. Leave out --site.")
    whom = site or "any site"
    raise UsageError(
        f"{step} does not run for {whom} in run {manifest.run_id}. `fushap show` lists the steps."
    )


def _file(record: StepRecord, path: Path, file: StoredFile, erased: bool) -> FileView:
    view = FileView(name=path.name, state="sound", sha256=file.sha256, size=file.size, rows=file.rows)
    if erased or not path.is_file():
        return view.model_copy(update={"state": "erased" if erased else "missing"})
    if not has_hash(path, file.sha256):
        return view.model_copy(update={"state": "changed"})
    if path.suffix != ".parquet":
        return view
    step = STEPS.get(record.step)
    content: tuple[dict[str, Any], ...] | None = None
    if path.name == "values.parquet":
        (values,), unshown = rows_of(path), getattr(step, "unshown", ())
        content = ({name: "(not shown)" if name in unshown else value for name, value in values.items()},)
    elif path.stem in getattr(step, "shown", ()):
        content = rows_of(path)
    return view.model_copy(update={"columns": columns_of(path), "content": content})
