"""`fushap spec`: what a site must deliver. `fushap schema`: what a study file may hold."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from flows.cli import DONE, terminal
from flows.cli.check import study_with_features

_SPEC_EXAMPLES = """\
example:
  fushap spec study.yaml --site turin > turin.txt    a page to send to Turin's data manager"""
_SCHEMA_EXAMPLES = """\
example:
  fushap schema > study.schema.json

Then, for completion and checks in an editor, start the study file with this line:
  # yaml-language-server: $schema=study.schema.json"""


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    summary = "print what a site must deliver"
    parser = commands.add_parser(
        "spec", help=summary, description=f"{summary.capitalize()}.", epilog=_SPEC_EXAMPLES
    )
    parser.add_argument("study", metavar="STUDY", type=Path, help="the study file")
    parser.add_argument("--site", metavar="S", required=True, help="the site's name")
    parser.set_defaults(handler=_spec)

    parser = commands.add_parser(
        "schema",
        help="print the study file's JSON Schema",
        description="Print the study file's JSON Schema, for editors.",
        epilog=_SCHEMA_EXAMPLES,
    )
    parser.set_defaults(handler=_schema)


def _spec(arguments: argparse.Namespace) -> int:
    from data_contracts.drafting.specification import HEADER, specify
    from data_contracts.study.contract import contract_for

    study = study_with_features(arguments.study, [arguments.site])
    specification = specify(contract_for(study, arguments.site), study.name)
    terminal.say(f"{specification.introduction}\n", style="bold")
    terminal.table(HEADER, specification.columns)
    terminal.say()
    for rule in specification.rules:
        terminal.say(f"- {rule}")
    site = [f"--site={arguments.site}"] if arguments.site.startswith("-") else ["--site", arguments.site]
    command = shlex.join(["fushap", "check", arguments.study.name, *site, "--show-values"])
    terminal.say(f"\nTo test the file before you send it, get the study file and run:\n  {command}")
    return DONE


def _schema(arguments: argparse.Namespace) -> int:
    from data_contracts.study.json_schema import json_schema

    print(json_schema(), end="")
    return DONE
