"""A deployment's one slot on a real server, watched by a clock that the tests set."""

from datetime import UTC, datetime
from uuid import UUID, uuid4

import httpx
import pytest

from flows.slot import Slot
from tasks.store.folder import Store
from tests.fixtures.processes import post, wait_for


class Deployment:
    def __init__(self, api, out):
        self.api, self.lines, self.idle = api, [], True
        flow = post(api, "/flows/", {"name": "slots"})
        made = post(
            api, "/deployments/", {"name": str(uuid4()), "flow_id": flow["id"], "concurrency_limit": 1}
        )
        self.id, self.limit = made["id"], f"/v2/concurrency_limits/{made['global_concurrency_limit']['id']}"
        self.slot = Slot(UUID(self.id), out, lambda: self.idle, self.lines.append)

    def get(self, path):
        return httpx.get(self.api + path, trust_env=False, timeout=60).raise_for_status().json()

    def refresh(self, *states):
        """A run that has asked for each of these states in turn."""
        run = post(self.api, f"/deployments/{self.id}/create_flow_run", {"state": {"type": "SCHEDULED"}})
        for state in states:
            post(self.api, f"/flow_runs/{run['id']}/set_state", {"state": {"type": state}})
        self.heartbeat(run["id"])  # once this is recorded, so are the changes of state
        return run["id"]

    def heartbeat(self, run):
        event = {"id": str(uuid4()), "event": "prefect.flow-run.heartbeat"}
        event |= {"occurred": datetime.now(UTC).isoformat()}
        event |= {"resource": {"prefect.resource.id": f"prefect.flow-run.{run}"}}
        httpx.post(f"{self.api}/events", json=[event], trust_env=False, timeout=60).raise_for_status()
        query = {"filter": {"id": {"id": [event["id"]]}}}
        wait_for(lambda: post(self.api, "/events/filter", query)["events"], "the heartbeat's record")

    def after_looks(self, run, *seconds):
        """The run's state, and the number of slots that are taken."""
        for now in seconds:
            self.slot.look(now)
        return self.get(f"/flow_runs/{run}")["state_type"], self.get(self.limit)["active_slots"]


@pytest.fixture
def deployment(prefect_api, tmp_path):
    return Deployment(prefect_api, tmp_path)


@pytest.mark.slow
def test_a_refresh_keeps_its_slot_while_it_gives_any_sign_of_life(deployment, tmp_path):
    run = deployment.refresh("PENDING", "RUNNING")
    assert deployment.after_looks(run, 0, 60) == ("RUNNING", 1)

    deployment.heartbeat(run)  # as from another machine
    assert deployment.after_looks(run, 1000, 1060) == ("RUNNING", 1)
    with Store(tmp_path).lock(on_busy=pytest.fail):  # as a refresh does that is too busy for a heartbeat
        assert deployment.after_looks(run, 2000, 3000, 4000) == ("RUNNING", 1)
    deployment.idle = False
    assert deployment.after_looks(run, 5000, 6000, 7000) == ("RUNNING", 1)
    assert deployment.lines == []

    deployment.idle = True
    assert deployment.after_looks(run, 8000) == ("CRASHED", 0)


@pytest.mark.slow
def test_a_refresh_has_five_minutes_to_start_and_one_that_waits_for_it_is_told_of_once(deployment):
    run = deployment.refresh("PENDING")
    waiting = deployment.refresh("PENDING")

    assert deployment.after_looks(run, 0, 100, 290) == ("PENDING", 1)
    assert ["held back" in line for line in deployment.lines] == [True]
    assert deployment.after_looks(run, 310) == ("CRASHED", 0)
    assert deployment.after_looks(waiting) == ("SCHEDULED", 0)


@pytest.mark.slow
def test_a_slot_is_freed_whose_run_was_deleted(deployment):
    waiting = deployment.refresh()
    httpx.patch(deployment.api + deployment.limit, json={"active_slots": 1}, trust_env=False)

    assert deployment.after_looks(waiting, 0, 60) == ("SCHEDULED", 1)
    assert deployment.after_looks(waiting, 90) == ("SCHEDULED", 0)
