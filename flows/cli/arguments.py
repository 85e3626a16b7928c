"""What the commands' parsers have in common."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
RUN_HELP = "a run's id, or enough of its beginning (default: the latest published run)"
_SHARED: dict[str, dict[str, Any]] = {
    "study": {"type": Path, "metavar": "STUDY", "help": "the study file"},
    "run": {"nargs": "?", "metavar": "RUN", "help": RUN_HELP},
    "--out": {"type": Path, "default": "out", "metavar": "DIR", "help": "the output folder (default: out)"},
    "--json": {"action": "store_true", "help": "print one JSON object"},
    "--dask": {"metavar": "ADDRESS", "help": "run the tasks on a Dask scheduler, or on 'local'"},
    "--verbose": {"action": "store_true", "help": "show Prefect's own logs"},
}


def add_command(
    commands: Commands,
    name: str,
    handler: Callable[[argparse.Namespace], int],
    summary: str,
    examples: str,
    shared: tuple[str, ...] = ("--out", "--json"),
    description: str | None = None,
) -> argparse.ArgumentParser:
    """A command's parser, with some of the arguments that commands share."""
    description = description or f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description, epilog=examples)
    for argument in shared:
        parser.add_argument(argument, **_SHARED[argument])
    parser.set_defaults(handler=handler)
    return parser


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} GB"
