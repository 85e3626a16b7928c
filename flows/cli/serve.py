"""`fushap serve`: refresh a study on a schedule."""

import argparse
from contextlib import suppress

from flows.cli import DONE, terminal
from flows.cli.arguments import Commands, add_command
from flows.cli.run import quiet_prefect
from flows.server import Server

_EXAMPLES = """\
examples:
  fushap serve study.yaml --cron "0 6 * * *"
  fushap serve study.yaml --cron "0 6 * * mon" --timezone Europe/Rome

With PREFECT_API_URL set, the deployment is registered on that server. Without it, a server is started on
127.0.0.1, and stopped on exit. Ctrl-C or SIGTERM ends the command and pauses the schedule."""


def register(commands: Commands) -> None:
    summary, shared = "refresh a study on a schedule", ("study", "--out", "--dask", "--verbose")
    description = "Register a Prefect deployment, and run its refreshes one at a time until stopped."
    parser = add_command(commands, "serve", _handle, summary, _EXAMPLES, shared, description)
    parser.add_argument("--cron", required=True, help="when to refresh, as a cron expression")
    parser.add_argument("--timezone", default="UTC", metavar="ZONE", help="of the schedule (default: UTC)")
    parser.add_argument(
        "--port", type=int, help="of the server that is started (default: 4200 if it is free, else any)"
    )


def _handle(arguments: argparse.Namespace) -> int:
    from data_contracts.study import load_study
    from tasks.store.folder import Store

    study = load_study(arguments.study)
    quiet_prefect(arguments.verbose)
    with Server(scheduling=True, port=arguments.port) as server:
        from prefect.settings import PREFECT_HOME

        from flows import schedule
        from flows.dask_cluster import check_dask_is_installed

        cron = schedule.parse_schedule(arguments.cron, arguments.timezone)
        if arguments.dask is not None:
            check_dask_is_installed()
        Store(arguments.out).create()
        with server.connect(), suppress(KeyboardInterrupt):
            if server.own:
                terminal.log(
                    f"Prefect's server is at {server.address} (PREFECT_API_URL={server.address}/api)."
                )
                if (PREFECT_HOME.value() / "prefect.db").exists():
                    terminal.log("It keeps fushap.db. `prefect server start` shows the runs in prefect.db.")
            schedule.serve(study.name, arguments.study, arguments.out, cron, arguments.dask, terminal.log)
    terminal.log("Stopped. The schedule is paused until `fushap serve` runs again.")
    return DONE
