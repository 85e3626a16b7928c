"""`fushap brief` and `fushap summarize`: a partial site takes part, and keeps its rows. No Prefect."""

from __future__ import annotations

import argparse
import re
import uuid
from pathlib import Path
from typing import TYPE_CHECKING
from warnings import catch_warnings

from flows.cli import BROKEN_CONTRACT, DONE, printing_to_stderr, terminal
from flows.cli.arguments import Commands, add_command, size_text
from flows.cli.check import study_with_features
from fushap_lib.display import plain
from fushap_lib.errors import DataError
from tasks.errors import UsageError

if TYPE_CHECKING:
    from fushap_lib.summaries.document import Document

_BRIEF_EXAMPLES = """\
example:
  fushap brief study.yaml --site turin --out brief.json

Send the brief to the site, which runs `fushap summarize`. Then name its summary in the study file:
  turin: {role: partial, summary: inbox/turin.json, missing: [sbp]}"""
_SUMMARIZE_EXAMPLES = """\
examples:
  fushap summarize brief.json export.csv --out turin.json
  fushap summarize brief.json export.xlsx --out turin.json --min-count 20 > statement.txt

It needs no study file or network, and sends nothing. It prints what the summary holds, for approval."""
_LEAST_COUNT = 11  # the library's, which `--help` must not import


def register(commands: Commands) -> None:
    summary = "write what a partial site needs to send a summary in place of its rows"
    parser = add_command(commands, "brief", _brief, summary, _BRIEF_EXAMPLES, ("study",))
    parser.add_argument("--site", metavar="S", required=True, help="the site's name")
    parser.add_argument("--out", metavar="FILE", type=Path, required=True, help="where to write the brief")

    summary = "at a site: check an export against a brief, and write its summary"
    parser = add_command(commands, "summarize", _summarize, summary, _SUMMARIZE_EXAMPLES, ())
    parser.add_argument("brief", metavar="BRIEF", type=Path, help="the file from `fushap brief`")
    parser.add_argument("export", metavar="EXPORT", nargs="+", help="the site's rows, in one file or several")
    parser.add_argument("--out", metavar="FILE", type=Path, required=True, help="where to write the summary")
    parser.add_argument(
        "--min-count",
        metavar="N",
        type=int,
        default=_LEAST_COUNT,
        help=f"the fewest rows on which a count or a term may rest (default, and at least: {_LEAST_COUNT})",
    )
    parser.add_argument(
        "--show-values", action="store_true", help="add the offending cells' values to messages"
    )


def _brief(arguments: argparse.Namespace) -> int:
    _check_place(arguments.out, "brief")
    study = study_with_features(arguments.study, [arguments.site])
    from tasks.exchange import Briefing

    # Another library's warning may quote a row.
    with printing_to_stderr(), catch_warnings(action="ignore"):
        briefing = Briefing(study, arguments.site)
        brief = None if briefing.problems else briefing.brief()
    terminal.warnings(dict.fromkeys(briefing.warnings))
    terminal.problems(problem.text() for problem in briefing.problems)
    if brief is None:
        return BROKEN_CONTRACT
    terminal.say(f"Wrote {_write(brief, arguments.out)}, the brief for {arguments.site}.")
    terminal.say(
        "It holds the site's contract, and the means, spreads and common levels of the features at "
        f"{', '.join(briefing.population.names)}.\nSend it to the site, which runs:\n"
        "  fushap summarize BRIEF EXPORT --out summary.json"
    )
    return DONE


def _summarize(arguments: argparse.Namespace) -> int:
    if arguments.min_count < _LEAST_COUNT:
        raise UsageError(f"--min-count must be at least {_LEAST_COUNT}.")
    _check_place(arguments.out, "summary")
    from data_contracts.checks.summary import other_spellings, read_document
    from data_contracts.drafting.statement import statement
    from data_contracts.study.briefing import study_in
    from data_contracts.study.loading import matching_files
    from fushap_lib.summaries.brief import Brief
    from tasks.summarize import summarize_export

    try:
        if (brief := read_document(Brief, arguments.brief)).contract is None:
            raise DataError(
                "This brief has no contract, as it is not from `fushap brief`. Use `fushap_lib.summarize`."
            )
        study = study_in(brief, arguments.export)
    except DataError as error:
        raise UsageError(f"{arguments.brief}: {plain(error)}") from None
    for export in arguments.export:
        if not matching_files(Path(), export):
            raise UsageError(f"{export}: there is no such file, nor a folder of Parquet files.")
    with catch_warnings(action="ignore"):
        made = summarize_export(
            study, brief, min_count=arguments.min_count, show_values=arguments.show_values
        )
    terminal.warnings(map(plain, made.report.warnings))
    if made.summary is None:
        terminal.problems(problem.text() for problem in made.problems)
        terminal.log(
            f"{arguments.out} was not written. Any setting that is named above is the coordinator's, who can "
            "change it and send a new brief."
        )
        return BROKEN_CONTRACT
    terminal.warnings(map(plain, other_spellings(made.summary)))
    written = _write(made.summary, arguments.out)
    terminal.say(plain(f"Wrote {written}, the summary of {made.contract.site}. Nothing has been sent."))
    for heading, sentences in statement(made.contract, made.report, made.summary).items():
        terminal.say(f"\n{heading}", style="bold")
        for sentence in sentences:
            terminal.say(f"- {plain(sentence)}")  # on one line, whatever names the brief has
    return DONE


def _check_place(out: Path, noun: str) -> None:
    """Only an earlier file of the same kind is replaced, so no slip can cost an export or a study file."""
    if not out.exists():
        return
    if out.is_file():
        with out.open("rb") as file:
            head = file.read(200)
        if not head or re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"format":\s*"fushap %s"' % noun.encode(), head):
            return
    raise UsageError(
        f"{out} exists, and is not a {noun}, so it was left as it is. Name another file with --out."
    )


def _write(document: Document, out: Path) -> str:
    """Whole or not at all, since a scheduled job may pick it up. Gives its name and size."""
    content, place = document.to_json().encode(), out.resolve()
    draft = place.with_name(f".{uuid.uuid4().hex}")
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise UsageError(f"{out} cannot be written: a file is in the way of its folder.") from None
    try:
        draft.write_bytes(content)
        draft.replace(place)
    finally:
        draft.unlink(missing_ok=True)
    return f"{out} ({size_text(len(content))})"
