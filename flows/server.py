"""Which Prefect server a command uses: the user's, or one of our own that ends when we do."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tasks.errors import PipelineError, UsageError

_HOST = "127.0.0.1"
_USUAL_PORT = 4200
_SECONDS_TO_STOP = 10
_SECONDS_TO_ANSWER = 30

# Whatever the user's settings say, ours shares no queue, lease or memo with a server of theirs.
_APART = {
    "PREFECT_SERVER_DOCKET_URL": "memory://",
    "PREFECT_SERVER_EVENTS_MESSAGING_BROKER": "prefect.server.utilities.messaging.memory",
    "PREFECT_SERVER_EVENTS_MESSAGING_CACHE": "prefect.server.utilities.messaging.memory",
    "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": "prefect.server.concurrency.lease_storage.memory",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}
# What Prefect sets for its own temporary server. Fushap uses no blocks, and registering them takes seconds.
_TEMPORARY = {
    "PREFECT__SERVER_EPHEMERAL": "1",
    "PREFECT_UI_ENABLED": "false",
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
}


class Server:
    """Entering starts a server unless PREFECT_API_URL names one, and returns at once.

    The caller can then do its imports while the server does its own, and call `connect` when it is ready.

    Args:
        scheduling: a real server, with schedules and a web page, and not the temporary one.
        port: by default Prefect's usual port for a real server if it is free, else any.
    """

    def __init__(self, *, scheduling: bool = False, port: int | None = None) -> None:
        self._scheduling = scheduling
        self._port = port
        self._process: subprocess.Popen[bytes] | None = None
        self.address = ""

    @property
    def own(self) -> bool:
        """Whether we run the server. Known for certain after `connect`."""
        return self._process is not None

    def __enter__(self) -> "Server":
        print("Starting Prefect, which can take half a minute.", file=sys.stderr)
        if not os.environ.get("PREFECT_API_URL"):
            os.environ.pop("PREFECT_API_URL", None)
            self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    @contextmanager
    def connect(self) -> Iterator[None]:
        """Wait for the server, and send Prefect's calls to it."""
        import httpx
        from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, temporary_settings

        settings: dict[Any, str] = {}
        if url := PREFECT_API_URL.value():
            self._stop()
            _check_reachable(url)
        else:
            self._wait_until_ready()
            url = f"{self.address}/api"
            settings = {PREFECT_API_URL: url, PREFECT_UI_URL: self.address}
        try:
            with temporary_settings(settings):
                yield
        except httpx.HTTPError:
            raise _unusable(url, "stopped answering. What was finished is kept") from None
        finally:
            send_what_is_queued()

    def _start(self) -> None:
        for name in ("no_proxy", "NO_PROXY"):
            exempt = os.environ.get(name) or os.environ.get(name.swapcase())
            os.environ[name] = f"{exempt},{_HOST}" if exempt else _HOST
        self._log = tempfile.TemporaryFile()  # noqa: SIM115, closed by _stop
        with self._listen() as listener:
            port = listener.getsockname()[1]
            self.address = f"http://{_HOST}:{port}"
            origins = {"PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": f"{self.address},http://localhost:{port}"}
            settings = {"PREFECT_UI_API_URL": f"{self.address}/api"} if self._scheduling else _TEMPORARY
            self._process = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("server_process.py"), str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=os.environ | _APART | origins | settings,
                pass_fds=[listener.fileno()],
                process_group=0,  # Ctrl-C must not end it before it has recorded how the run ended
            )

    def _listen(self) -> socket.socket:
        if self._scheduling and self._port is None:
            with suppress(OSError):
                return socket.create_server((_HOST, _USUAL_PORT))
        try:
            return socket.create_server((_HOST, self._port or 0))
        except (OSError, OverflowError):
            raise UsageError(f"Port {self._port} is not free. Choose another with --port.") from None

    def _wait_until_ready(self) -> None:
        assert self._process is not None and self._process.stdout is not None
        if b"ready\n" in self._process.stdout:
            return
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").splitlines()
        cause = next((line for line in reversed(lines) if "Error" in line), "it gave no reason")
        raise PipelineError(
            f"Prefect's server did not start: {cause.strip()}\n  Set PREFECT_HOME to an empty folder on a "
            "disk with free space, or PREFECT_API_URL to a running server."
        )

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        with self._log:
            try:
                process.communicate(timeout=_SECONDS_TO_STOP)
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()


def _check_reachable(url: str) -> None:
    """Prefect's client would try for a minute, and then fail with a traceback."""
    import httpx
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    try:
        with (
            temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}),
            get_client(sync_client=True, httpx_settings={"timeout": _SECONDS_TO_ANSWER}) as client,
        ):
            client.read_flow_runs(limit=1)
    except httpx.HTTPStatusError as error:
        fact = f"answers with status {error.response.status_code}"
    except (httpx.HTTPError, httpx.InvalidURL, RuntimeError, ValueError):
        fact = "cannot be reached"
    else:
        return
    raise _unusable(url, fact)


def _unusable(url: str, fact: str) -> PipelineError:
    parts = urlsplit(url)
    shown = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()  # without a password
    return PipelineError(
        f"The Prefect server at {shown} {fact}.\n  Start it, check the address and credentials, or unset "
        "PREFECT_API_URL to use a temporary server."
    )


def wait_for_records(flow_run_id: str, tasks: int) -> None:
    """A server records tasks from a queue, which it drops when it stops. Wait while it makes progress."""
    from prefect.client.orchestration import get_client

    ended = {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]}}
    wanted = {"task_runs": {"flow_run_id": {"any_": [flow_run_id]}, "state": ended}}
    seen, deadline = -1, 0.0
    with get_client(sync_client=True) as client:
        while (count := client.request("POST", "/task_runs/count", json=wanted).json()) < tasks:
            if count > seen:
                seen, deadline = count, time.monotonic() + _SECONDS_TO_STOP
            elif time.monotonic() > deadline:
                return
            time.sleep(0.1)


def send_what_is_queued() -> None:
    """Prefect sends logs and events in the background, and would find our server gone at exit."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=_SECONDS_TO_STOP)
    EventsWorker.drain_all(timeout=_SECONDS_TO_STOP)
