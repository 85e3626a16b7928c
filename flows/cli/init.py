"""`fushap init`: draft a study file from the sites' files."""

from __future__ import annotations

import argparse
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from flows.cli import DONE, terminal
from flows.cli.arguments import Commands, add_command
from fushap_lib.errors import ModelError, UntrustedModelError
from fushap_lib.options import Link
from tasks.errors import UsageError

if TYPE_CHECKING:
    from data_contracts.drafting.draft import GivenModel
    from data_contracts.study import TimedOutcome

_DESCRIPTION = """\
Write a commented study file, with the roles, types, categories and missing blocks that the files show.
Each file is a site, unless --site-column names the sites in one pooled file. A site without the outcome is
a target."""
_EXAMPLES = """\
examples:
  fushap init days.csv --site-column Location --outcome rain --model model.skops --where "Date >= 2015-01-01"
  fushap init data/*.csv --outcome died --model model.skops
  fushap init leeds.csv turin.xlsx registry.parquet --outcome died --model model.joblib --trust
  fushap init data/*.sav --outcome died --model risk:predict --trust --features age sex sbp
  fushap init data/*.csv --outcome died --model coefficients.csv --link logit --out stroke.yaml
  fushap init data/*.csv --time days --event died --horizon 365 --weight wt --model model.skops"""


def register(commands: Commands) -> None:
    summary = "write a study file from the sites' files"
    parser = add_command(commands, "init", _init, summary, _EXAMPLES, (), _DESCRIPTION)
    parser.add_argument(
        "files", metavar="FILES", nargs="+", help="a data file for each site, or the pooled one"
    )
    parser.add_argument("--site-column", metavar="C", help="the column that names the sites of a pooled file")
    parser.add_argument("--cluster", metavar="C", help="a column that marks dependent rows, such as a day")
    parser.add_argument(
        "--where",
        metavar="TEST",
        type=_condition,
        action="append",
        default=[],
        help="keep only some rows, as in 'year >= 2015' or 'arm = A'; may be repeated",
    )
    parser.add_argument("--weight", metavar="W", help="a column of sampling weights")
    parser.add_argument("--outcome", metavar="Y", help="the outcome's column")
    timed = parser.add_argument_group("a time to event, in place of --outcome")
    timed.add_argument("--time", metavar="T", help="the column of times to the event or the last contact")
    timed.add_argument("--event", metavar="E", help="the column that is 0 if censored, and 1 for the event")
    timed.add_argument("--horizon", metavar="H", help="the time by which the model gives the risk")
    timed.add_argument(
        "--competing",
        metavar="CODE",
        nargs="+",
        action="extend",
        help="codes of events that rule the outcome out",
    )
    parser.add_argument(
        "--model", metavar="M", required=True, help="a model file, or a function as module:name"
    )
    parser.add_argument(
        "--features",
        metavar="F",
        nargs="+",
        default=[],
        help="the model's features, in its order, if it does not name them",
    )
    parser.add_argument(
        "--link", choices=get_args(Link), help="take the model file as a table of coefficients"
    )
    parser.add_argument(
        "--trust", action="store_true", help="allow a model that can run code: joblib, pickle or a function"
    )
    parser.add_argument(
        "--out", metavar="FILE", type=Path, default="study.yaml", help="where to write (default: study.yaml)"
    )
    parser.add_argument("--force", action="store_true", help="replace the study file if it exists")


def _init(arguments: argparse.Namespace) -> int:
    out: Path = arguments.out / "study.yaml" if arguments.out.is_dir() else arguments.out
    if out.exists() and not arguments.force:
        raise UsageError(
            f"{out} exists already.\n  Name another file with --out, or replace it with --force."
        )
    outcome = _outcome(arguments)
    paths = _data_files(arguments.files)
    from data_contracts.drafting.draft import Rows, draft_study

    folder = out.parent.resolve()
    model = _given_model(arguments, folder)
    where = {name: tuple(v for n, v in arguments.where if n == name) for name, _ in arguments.where}
    chosen = Rows(arguments.site_column, arguments.cluster, where, arguments.weight)
    draft = draft_study(paths, outcome, model, folder, chosen)
    if arguments.weight and arguments.weight in (*draft.features, *_labels(arguments), arguments.cluster):
        raise UsageError(f"'{arguments.weight}' has another use in the study. Check --weight.")
    try:
        model.facts.check(draft.features)
    except ModelError as error:
        if model.features:
            raise UsageError(str(error).replace("'features'", "--features")) from None
        draft.warnings.append(str(error))
    folder.mkdir(parents=True, exist_ok=True)
    out.write_text(draft.text, encoding="utf-8")

    rows = [(s.name, s.role, f"{len(s.unlabelled):,}", ", ".join(s.missing)) for s in draft.sites]
    terminal.table(("site", "role", "rows", "missing"), rows, right=(2,))
    for choice in draft.choices:
        terminal.say(f"\nChose {choice}")
    terminal.warnings(draft.warnings)
    if model.runs_code and not arguments.trust:
        terminal.warnings(
            [
                "Loading this model can run any code, so it was not loaded. If you trust whoever made it, "
                f"set `trusted: true` in {out}, or run this command again with --trust --force."
            ]
        )
    name = shlex.quote(str(out))
    terminal.say(f"\nWrote {out}. Read it through, then:\n  fushap check {name}\n  fushap run {name}")
    return DONE


def _outcome(arguments: argparse.Namespace) -> str | TimedOutcome:
    from pydantic import ValidationError

    from data_contracts.study import TimedOutcome
    from data_contracts.study.messages import fact_of

    given = {
        key: value for key in TimedOutcome.model_fields if (value := getattr(arguments, key)) is not None
    }
    if arguments.outcome is not None and not given:
        return str(arguments.outcome)
    if arguments.outcome is not None or not given.keys() >= {"time", "event", "horizon"}:
        raise UsageError("Give either --outcome, or else all of --time, --event and --horizon.")
    if arguments.time == arguments.event:
        raise UsageError("--time and --event must name two columns.")
    codes = [code for codes in given.get("competing", ()) for code in codes.split(",") if code]
    try:
        return TimedOutcome.model_validate(given | {"competing": codes})
    except ValidationError as failure:
        raise UsageError("\n".join(f"--{e['loc'][0]} {fact_of(e)}" for e in failure.errors())) from None


def _labels(arguments: argparse.Namespace) -> list[str]:
    """The outcome's columns."""
    return [name for name in (arguments.outcome, arguments.time, arguments.event) if name is not None]


def _condition(text: str) -> tuple[str, str]:
    """A column, and a value or a comparison as `where` takes it."""
    from data_contracts.study.fields import parse_bounds

    match = re.fullmatch(r"\s*([^<>=!]*[^<>=!\s])\s*(?:==?(.*)|([<>!].+))", text)
    if match and (match[3] is None or parse_bounds([match[3]])):
        return match[1], (match[3] or match[2]).strip()
    raise argparse.ArgumentTypeError("must be written as 'arm = A', 'age < 90' or 'Date >= 2015-01-01'")


def _data_files(patterns: list[str]) -> list[Path]:
    """Windows' shells leave patterns to the command."""
    from data_contracts.study.loading import matching_files

    found = {p: [Path(p)] if Path(p).is_dir() else sorted(matching_files(Path(), p)) for p in patterns}
    if absent := [pattern for pattern, paths in found.items() if not paths]:
        raise UsageError("\n".join(f"{pattern}: there is no such file." for pattern in absent))
    return list({path.resolve(): path for paths in found.values() for path in paths}.values())


def _given_model(arguments: argparse.Namespace, folder: Path) -> GivenModel:
    from data_contracts.drafting.draft import GivenModel
    from data_contracts.study.loading import written_path
    from data_contracts.study.settings import Model
    from fushap_lib.scoring.facts import ModelFacts
    from tasks.model.files import load_model

    given, link, trusted = arguments.model, arguments.link, arguments.trust and not arguments.link
    features = [name.strip() for names in arguments.features for name in names.split(",") if name.strip()]
    if len(set(features) - set(_labels(arguments))) < len(features):
        raise UsageError("--features must name each feature once, and not the outcome.")
    is_function = re.fullmatch(r"[\w.]+:[\w.]+", given) and not link and not Path(given).exists()
    path = None if is_function else Path(given)
    source = (
        {"function": given}
        if path is None
        else {"coefficients" if link else "path": written_path(folder, path)}
    )
    setting = Model.model_validate(source | {"link": link, "trusted": trusted})
    try:
        loaded = load_model(path=path, function=setting.function, trusted=trusted, folder=folder, link=link)
        facts = ModelFacts(loaded)
        facts.features()  # refuses a model that is not fitted
    except UntrustedModelError:
        return GivenModel(setting, True, ModelFacts(), features)
    except ModelError as error:
        raise UsageError(
            str(error).replace("goes under 'coefficients', with a 'link'", "needs --link")
        ) from None
    return GivenModel(setting, trusted, facts, features)
