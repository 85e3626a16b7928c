"""`fushap demo`: simulate a consortium, write its files and run them."""

import argparse
from pathlib import Path

from flows.cli import terminal
from flows.cli.arguments import Commands, add_command
from flows.cli.run import run_flow, show
from flows.server import Server

_EXAMPLES = """\
examples:
  fushap demo
  fushap demo --out /tmp/demo

Afterwards, change a file in DIR/data and see what is computed again:
  fushap status demo/study.yaml --out demo
  fushap run demo/study.yaml --out demo"""


def register(commands: Commands) -> None:
    summary, shared = "simulate a consortium and run it", ("--json", "--verbose")
    description = "Write a simulated consortium and its study file, run it, and show the true values too."
    parser = add_command(commands, "demo", _handle, summary, _EXAMPLES, shared, description)
    parser.add_argument(
        "--out", type=Path, default="demo", metavar="DIR", help="for the study and its output (default: demo)"
    )


def _handle(arguments: argparse.Namespace) -> int:
    with Server() as server:
        from flows.simulated import STUDY, write_demo

        truth = write_demo(arguments.out)
        terminal.log(f"The simulated consortium is in {arguments.out / STUDY}.")
        run = run_flow(server, arguments.out / STUDY, arguments.out, [], None, verbose=arguments.verbose)
    return show(run, arguments.out, as_json=arguments.json, truth=truth)
