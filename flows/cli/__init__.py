"""The `fushap` command. Each module of COMMANDS adds its parsers, and imports nothing heavy until it runs."""

import argparse
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from types import FrameType
from typing import Any, NoReturn

from data_contracts.errors import StudyError
from fushap_lib.errors import OptionError
from tasks.errors import UsageError, describe, show_if_debugging

# Modules of this package, in the order of `fushap --help`.
COMMANDS: tuple[str, ...] = ("run", "demo", "init", "spec", "check", "status", "serve", "compare")
COMMANDS += ("exchange", "runs", "show", "diff", "audit", "prune")

DONE, FAILED, WRONG_USAGE, BROKEN_CONTRACT = 0, 1, 2, 3

_DESCRIPTION = "Global Shapley attributions, with intervals, from sites that each lack a block of features."
_EXAMPLES = """\
examples:
  fushap demo               simulate a consortium and run it
  fushap check study.yaml   test the sites' files against their contracts
  fushap run study.yaml     compute what has changed, and publish
  fushap audit              verify the last published run

exit status: 0 done, 1 a step failed or an audit found a difference, 2 wrong usage or study file,
3 a contract is broken"""


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


class _Parser(argparse.ArgumentParser):
    """Commands' parsers are of this class too."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later version adds a flag.
        defaults = {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(**{**defaults, **options})

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{self.prog}: {message}\n  See `{self.prog} --help`.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"fushap {version('fushap')}")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. A failure is a message, never a traceback."""
    words = list(sys.argv[1:] if argv is None else argv)
    as_json = "--json" in words
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _terminate) if in_main_thread else None
    try:
        arguments = _parser().parse_args(words)
        status: int = arguments.handler(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt as interrupt:
        number = signal.SIGTERM if isinstance(interrupt, Terminated) else signal.SIGINT
        status = _fail(["Stopped. What was finished is kept: run the command again."], 128 + number, as_json)
        if any(not thread.daemon for thread in threading.enumerate()[1:]):
            sys.stdout.flush()
            os._exit(status)  # Python would wait for the steps that are still running
        return status
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except StudyError as error:
        return _fail(error.problems, WRONG_USAGE, as_json)
    except (UsageError, OptionError) as error:
        return _fail([str(error)], WRONG_USAGE, as_json)
    except Exception as error:
        show_if_debugging(error)
        return _fail([describe(error)], FAILED, as_json)
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def print_json(value: object) -> None:
    """The one object that `--json` puts on standard output."""
    print(json.dumps(value, allow_nan=False))


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """What a model prints, from Python, C or a subprocess, must not spoil the answer on standard output."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fushap", description=_DESCRIPTION, epilog=_EXAMPLES)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        import_module(f"{__name__}.{name}").register(commands)
    return parser


def _terminate(number: int, frame: FrameType | None) -> None:
    raise Terminated


def _fail(messages: list[str], status: int, as_json: bool) -> int:
    print(*messages, sep="\n", file=sys.stderr)
    if as_json:
        from tasks.store.manifest import failure_summary

        print_json(failure_summary(messages))
    return status
