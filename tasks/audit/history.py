"""A line for each run of an output folder."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from tasks.audit import folder
from tasks.audit.erasures import read_erasures
from tasks.store.folder import Store
from tasks.store.manifest import Record, RunStatus


class RunLine(Record):
    """Of a `damaged` run, whose manifest cannot be read, little is known.

    Attributes:
        sites: how many the study had, and `sites_used` how many are in the answer.
        steps_computed: those that were not taken from the store.
        erased: the sites whose rows were erased since.
    """

    run_id: str
    status: RunStatus | Literal["damaged"]
    latest: bool
    directory: str
    started: datetime | None = None
    name: str | None = None
    method: str | None = None
    sites: int | None = None
    sites_used: int | None = None
    steps_computed: int | None = None
    warnings: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    erased: tuple[str, ...] = ()


@dataclass(frozen=True)
class History:
    runs: tuple[RunLine, ...]  # the oldest first
    latest: str | None
    warnings: tuple[str, ...]


def history(store: Store) -> History:
    latest = folder.latest_id(store)
    erasures = [erasure for erasure in read_erasures(store) if erasure.finished]
    lines, warnings = [], []
    for run in folder.run_ids(store):
        line = RunLine(run_id=run, status="damaged", latest=run == latest, directory=str(store.runs / run))
        if manifest := folder.read_if_possible(store, run):
            warnings += folder.doubts(store, run)
            known = {
                "status": manifest.status,
                "started": manifest.started,
                "name": manifest.name,
                "method": manifest.study.get("method"),
                "sites": len(manifest.study.get("sites", ())),
                "sites_used": sum(site.included for site in manifest.sites),
                "steps_computed": sum(record.status == "computed" for record in manifest.steps),
                "warnings": manifest.warnings,
                "problems": tuple(problem.message for problem in manifest.problems),
                "erased": tuple(dict.fromkeys(erasure.site for erasure in erasures if run in erasure.runs)),
            }
            line = line.model_copy(update=known)
        lines.append(line)
    if not any(line.latest for line in lines):
        if latest is not None or any(line.status == "published" for line in lines):
            warnings.append(
                "latest.json is missing or damaged, or names a run that is gone. See `fushap audit`."
            )
        latest = None
    return History(tuple(lines), latest, tuple(warnings))
