"""`fushap spec`: what a site must deliver. `fushap schema`: what a study file may hold."""

from __future__ import annotations

import argparse
import shlex

from flows.cli import DONE, terminal
from flows.cli.arguments import Commands, add_command
from flows.cli.check import study_with_features

_SPEC_EXAMPLES = """\
example:
  fushap spec study.yaml --site turin > turin.txt    a page to send to Turin's data manager"""
_SCHEMA_EXAMPLES = """\
example:
  fushap schema > study.schema.json

Then, for completion and checks in an editor, start the study file with this line:
  # yaml-language-server: $schema=study.schema.json"""


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "spec", _spec, "print what a site must deliver", _SPEC_EXAMPLES, ("study",)
    )
    parser.add_argument("--site", metavar="S", required=True, help="the site's name")
    summary = "print the study file's JSON Schema, for editors"
    add_command(commands, "schema", _schema, summary, _SCHEMA_EXAMPLES, ())


def _spec(arguments: argparse.Namespace) -> int:
    from data_contracts.drafting.specification import HEADER, specify
    from data_contracts.study.contract import contract_for

    study = study_with_features(arguments.study, [arguments.site])
    keeps_rows = arguments.site in study.summaries
    specification = specify(contract_for(study, arguments.site), study.name, keeps_rows=keeps_rows)
    terminal.say(f"{specification.introduction}\n", style="bold")
    terminal.table(HEADER, specification.columns)
    terminal.say()
    for rule in specification.rules:
        terminal.say(f"- {rule}")
    if keeps_rows:
        command = "fushap summarize brief.json EXPORT --out summary.json"
        terminal.say(f"\nTo test and summarize the export, get the site's brief and run:\n  {command}")
        return DONE
    site = [f"--site={arguments.site}"] if arguments.site.startswith("-") else ["--site", arguments.site]
    command = shlex.join(["fushap", "check", arguments.study.name, *site, "--show-values"])
    terminal.say(f"\nTo test the file before you send it, get the study file and run:\n  {command}")
    return DONE


def _schema(arguments: argparse.Namespace) -> int:
    from data_contracts.study.json_schema import json_schema

    print(json_schema(), end="")
    return DONE
