"""A deployment has one slot, so that its refreshes take turns. Say who waits for it, and free it of the dead.

A server keeps the count of taken slots on disk and their leases in memory. After a power cut it would never
free the slot by itself.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NoReturn
from uuid import UUID

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.exceptions import PrefectException
from prefect.states import Crashed

from tasks.store.folder import Store

SECONDS_BETWEEN_HEARTBEATS = 30  # the fewest that Prefect allows
_SECONDS_OF_SILENCE = 75
_SECONDS_TO_START = 300  # a refresh that is starting has no heartbeat yet; Prefect allows it as long
_SECONDS_BETWEEN_LOOKS = 5


@dataclass
class Slot:
    """A holder is dead if it is not a refresh of ours, it has long been silent, and the folder is not locked.

    The lock speaks for every refresh that works in this folder, even one too busy to send a heartbeat.
    Heartbeats speak for the others. Silence is timed here, so that no two clocks need agree.
    """

    deployment: UUID
    out: Path
    idle: Callable[[], bool]  # whether this process runs no refresh
    log: Callable[[str], None]
    _signs: object = None
    _silent_since: float = 0
    _waiting: set[UUID] = field(default_factory=set)

    def watch(self) -> NoReturn:
        while True:
            self.look(time.monotonic())
            time.sleep(_SECONDS_BETWEEN_LOOKS)

    def look(self, now: float) -> None:
        try:
            with get_client(sync_client=True) as client:
                self._look(client, now)
        except (httpx.HTTPError, PrefectException, OSError):
            self._signs = None  # the folder is in use, or nobody could have been heard

    def _look(self, client: SyncPrefectClient, now: float) -> None:
        limit = client.read_deployment(self.deployment).global_concurrency_limit
        holders = self._runs(client, "PENDING", "RUNNING", "CANCELLING")
        taken = bool(holders or (limit and limit.active_slots))
        due = self._runs(client, "SCHEDULED", expected_start_time={"before_": datetime.now(UTC)})
        waiting = {run.id for run in due if taken}
        if waiting - self._waiting:
            self.log(time.strftime("%F %T A refresh is held back, until an earlier one ends or proves dead."))
        self._waiting = waiting

        signs = {(run.state_id, _last_event(client, run)) for run in holders} if taken else None
        starting = any(run.state and run.state.is_pending() for run in holders)
        if signs is None or signs != self._signs:
            self._signs, self._silent_since = signs, now
        elif (
            now - self._silent_since > (_SECONDS_TO_START if starting else _SECONDS_OF_SILENCE)
            and self.idle()
        ):
            with Store(self.out).lock(on_busy=_in_use):
                for run in holders:
                    client.set_flow_run_state(run.id, Crashed(message="Its process is gone."), force=True)
                if limit:
                    freed = GlobalConcurrencyLimitUpdate(active_slots=0)
                    client.update_global_concurrency_limit(limit.name, freed)
            self.log(
                time.strftime("%F %T An earlier refresh died, as in a power cut. Its slot is free again.")
            )

    def _runs(self, client: SyncPrefectClient, *states: str, **others: Any) -> list[FlowRun]:
        wanted = {"deployment_id": {"any_": [self.deployment]}, "state": {"type": {"any_": states}}}
        return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted | others))


def _last_event(client: SyncPrefectClient, run: FlowRun) -> str | None:
    query = {"filter": {"resource": {"id": [f"prefect.flow-run.{run.id}"]}, "order": "DESC"}, "limit": 1}
    events = client.request("POST", "/events/filter", json=query).json()["events"]
    return events[0]["id"] if events else None


def _in_use(text: str) -> NoReturn:
    raise BlockingIOError(text)
