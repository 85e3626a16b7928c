"""`fushap demo`: simulate a consortium, write its files and run them."""

import argparse
from pathlib import Path

from flows.cli.run import run_flow, show

_EXAMPLES = """\
examples:
  fushap demo
  fushap demo --out /tmp/demo

Afterwards, change a file in DIR/data and see what is computed again:
  fushap status demo/study.yaml --out demo
  fushap run demo/study.yaml --out demo"""


def register(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser(
        "demo",
        help="simulate a consortium and run it",
        description="Write a simulated consortium and its study file, run it, and show the true values too.",
        epilog=_EXAMPLES,
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="for the study and its output (default: demo)",
    )
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    parser.add_argument("--verbose", action="store_true", help="show Prefect's own logs")
    parser.set_defaults(handler=_handle)


def _handle(arguments: argparse.Namespace) -> int:
    from flows.server import Server

    with Server() as server:
        from flows.cli import terminal
        from flows.simulated import STUDY, write_demo

        truth = write_demo(arguments.out)
        terminal.log(f"The simulated consortium is in {arguments.out / STUDY}.")
        run = run_flow(server, arguments.out / STUDY, arguments.out, [], None, verbose=arguments.verbose)
    return show(run, arguments.out, as_json=arguments.json, truth=truth)
