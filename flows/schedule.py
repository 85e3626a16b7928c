"""Register a study's deployment, and run its refreshes."""

import asyncio
import os
from pathlib import Path
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.schedules import CronSchedule
from prefect.runner import Runner
from prefect.settings import PREFECT_API_URL
from prefect.states import Crashed
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from flows.refresh import prefect_name, refresh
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


def deployment_name(study_name: str, out: Path) -> str:
    """Two studies of one name must not take over each other's deployment."""
    return f"{prefect_name(study_name)}-{hash_json(str(out.resolve()))[:6]}"


def register(runner: Runner, study: Path, out: Path, schedule: CronSchedule, dask: str | None) -> UUID:
    deployment = runner.add_flow(
        refresh,
        name=runner.name,
        schedules=[schedule],
        parameters={"study": str(study.absolute()), "out": str(out.absolute()), "dask": dask},
        concurrency_limit=1,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    assert isinstance(deployment, UUID)
    return deployment


def serve(runner: Runner) -> None:
    """Run refreshes, each in a process of its own, until Ctrl-C or SIGTERM."""
    os.environ["PREFECT_API_URL"] = PREFECT_API_URL.value()  # those processes read it before they get ours
    asyncio.run(runner.start())


def release_after_kill(deployment: UUID) -> None:
    """A server that is killed during a refresh forgets the lease on its one slot, and never frees it."""
    unfinished = {"state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}}
    with get_client(sync_client=True) as client:
        wanted = FlowRunFilter.model_validate({"deployment_id": {"any_": [deployment]}, **unfinished})
        for run in client.read_flow_runs(flow_run_filter=wanted):
            client.set_flow_run_state(run.id, Crashed(message="`fushap serve` was killed."), force=True)
        if limit := client.read_deployment(deployment).global_concurrency_limit:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))
