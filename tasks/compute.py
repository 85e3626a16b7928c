"""The library's steps, from stored artifacts to the files of a new one. An audit can redo them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from fushap_lib import steps
from fushap_lib.options import Options
from fushap_lib.result import Result
from fushap_lib.scoring import Scorer
from fushap_lib.site import Site
from tasks.memory import keep
from tasks.model import copies as model
from tasks.plan import Job, options_of
from tasks.store.codec import decode, encode
from tasks.store.folder import Content
from tasks.workbench import Workbench


def files_of(job: Job) -> dict[str, Content]:
    """Compute any step between `validate` and `publish`, and store nothing."""
    return encode(_STEPS[job.step](Workbench(job)))


def result_of(job: Job) -> Result:
    """What `publish` shows."""
    bench = Workbench(job)
    return steps.summarize(
        bench.read_each(steps.Weights, "density_ratio"),
        bench.read_shared(steps.Preliminary, "preliminary"),
        bench.read_each(steps.Verdict, "screen"),
        bench.read(steps.Calibration, "calibrate"),
        bench.schema,
        bench.options,
    )


def count_chunks(job: Job) -> int:
    bench = Workbench(job)
    return len(steps.plan_chunks(bench.sites(), _scoring_options(bench)))


def files_of_chunk(job: Job, index: int) -> dict[str, Content]:
    """One chunk of `row_scores`. A process prepares the scorer for its first, and keeps it."""
    bench = Workbench(job)

    def prepare() -> tuple[list[Site], Options, Scorer, list[str]]:
        doubts: list[str] = []
        loaded = model.load(job.setting, doubts.append)
        sites, options = bench.sites(), _scoring_options(bench)
        return sites, options, steps.prepare_scorer(loaded, sites, bench.schema, options), doubts

    sites, options, scorer, doubts = keep(job.key, prepare)
    chunk = steps.plan_chunks(sites, options)[index]
    scores = steps.score_chunk(scorer, chunk, sites, bench.schema, options)
    return encode(_warning_of(doubts if index == 0 else [], scores))


def files_of_chunks(chunks: Sequence[Callable[[], dict[str, bytes]]]) -> dict[str, Content]:
    """`chunks` read their files when called, so that only one is in memory twice."""
    return encode(steps.join_chunks([decode(steps.RowScores, read()) for read in chunks]))


def _scoring_options(bench: Workbench) -> Options:
    return options_of(bench.study, model.load_loss(bench.job.setting))


def _density_ratio(bench: Workbench) -> steps.Weights:
    assert bench.job.site is not None
    return steps.density_ratio(bench.site(bench.job.site), bench.population(), bench.schema, bench.options)


def _row_scores(bench: Workbench) -> steps.RowScores:
    doubts: list[str] = []
    loaded = model.load(bench.job.setting, doubts.append)
    return _warning_of(doubts, steps.row_scores(loaded, bench.sites(), bench.schema, _scoring_options(bench)))


def _warning_of(doubts: list[str], scores: steps.RowScores) -> steps.RowScores:
    """What loading the model warned of belongs in the result: a run shows no Python warning."""
    return replace(scores, warnings=(*doubts, *scores.warnings))


def _preliminary(bench: Workbench) -> steps.Preliminary:
    weights = {weights.site: weights for weights in bench.read_each(steps.Weights, "density_ratio")}
    scores = bench.read(steps.RowScores, "row_scores")
    return steps.preliminary(bench.sites(), weights, scores, bench.schema, bench.options)


def _control_variates(bench: Workbench) -> steps.ControlVariate:
    assert bench.job.site is not None
    site, weights = bench.site(bench.job.site), bench.read(steps.Weights, "density_ratio", bench.job.site)
    first = bench.read_shared(steps.Preliminary, "preliminary")
    return steps.control_variates(site, weights, first, bench.schema, bench.options)


def _screen(bench: Workbench) -> steps.Verdict:
    return steps.screen(bench.read(steps.ControlVariate, "control_variates", bench.job.site), bench.options)


def _calibrate(bench: Workbench) -> steps.Calibration:
    return steps.calibrate(
        bench.read_shared(steps.Preliminary, "preliminary"),
        bench.read_each(steps.ControlVariate, "control_variates"),
        bench.read_each(steps.Verdict, "screen"),
        bench.options,
    )


_STEPS: dict[str, Callable[[Workbench], object]] = {
    "density_ratio": _density_ratio,
    "row_scores": _row_scores,
    "preliminary": _preliminary,
    "control_variates": _control_variates,
    "screen": _screen,
    "calibrate": _calibrate,
}
