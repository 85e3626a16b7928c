"""Register a study's deployment, and run its refreshes."""

import asyncio
import os
from collections.abc import Callable
from contextvars import copy_context
from pathlib import Path
from threading import Thread
from uuid import UUID

from prefect.client.schemas.schedules import CronSchedule
from prefect.runner import Runner
from prefect.settings import PREFECT_API_URL
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from flows.refresh import prefect_name, refresh
from flows.slot import SECONDS_BETWEEN_HEARTBEATS, Slot
from tasks.errors import UsageError
from tasks.store.hashes import hash_json


def parse_schedule(cron: str, timezone: str) -> CronSchedule:
    try:
        return CronSchedule(cron=cron, timezone=timezone)
    except ValidationError as error:
        if any(problem["loc"] == ("cron",) for problem in error.errors()):
            raise UsageError(
                f"--cron: '{cron}' is not a cron expression. Give minute, hour, day, month and weekday, in "
                'quotes: "0 6 * * *" is every day at six.'
            ) from None
        raise UsageError(
            f"--timezone: '{timezone}' is not a time zone. Give one such as Europe/Rome."
        ) from None


def serve(
    name: str, study: Path, out: Path, schedule: CronSchedule, dask: str | None, log: Callable[[str], None]
) -> None:
    """Run refreshes, each in a process of its own, until Ctrl-C or SIGTERM."""
    # Two studies of one name must not take over each other's deployment.
    name = f"{prefect_name(name)}-{hash_json(str(out.resolve()))[:6]}"
    runner = Runner(name=name, limit=1, heartbeat_seconds=SECONDS_BETWEEN_HEARTBEATS)
    deployment = runner.add_flow(
        refresh,
        name=name,
        schedules=[schedule],
        parameters={"study": str(study.absolute()), "out": str(out.absolute()), "dask": dask},
        concurrency_limit=1,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    assert isinstance(deployment, UUID)
    log(f"Serving 'fushap/{name}' at '{schedule.cron}' ({schedule.timezone}). Ctrl-C stops it.")
    os.environ["PREFECT_API_URL"] = PREFECT_API_URL.value()  # those processes read it before they get ours
    watch = Slot(deployment, out, runner.has_slots_available, log).watch
    Thread(target=copy_context().run, args=[watch], daemon=True).start()
    asyncio.run(runner.start())
