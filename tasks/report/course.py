"""The course that a run took: which sites it had, and which steps happened. Sentences are chosen by these."""

from dataclasses import dataclass

from fushap_lib.methods.wording import balanced_sites, weighted_sites
from fushap_lib.options import Options
from fushap_lib.result import Result


@dataclass(frozen=True)
class Course:
    """Lists hold sites' names.

    Attributes:
        partial_used: the partial sites that entered the answer.
        sources: all the sites whose rows did.
        weighted: those whose rows were weighted or, in a `population`, to which the complete rows were.
        tested: the partial sites that were compared with the complete rows.
        with_weights: the sites with sampling weights, among those that were used or tested.
        pooled_by_weight: whether the population is several sites, and some of them have such weights.
        censored: whether a site that was used or tested had a censored row, or withheld their count.
        blocks_filled: whether a site of the `population` lacks a block.
        combined: whether the answer is anything but the complete rows' plain mean.
    """

    complete: list[str]
    partial: list[str]
    targets: list[str]
    partial_used: list[str]
    sources: list[str]
    weighted: list[str]
    tested: list[str]
    with_weights: list[str]
    pooled_by_weight: bool
    censored: bool
    blocks_filled: bool
    gaps_filled: bool
    combined: bool


def course_of(result: Result, options: Options) -> Course:
    sites = result.sites
    complete, partial, targets = (
        list(sites.index[sites["role"] == role]) for role in ("complete", "partial", "target")
    )
    sources = list(sites.index[sites["included"]])
    blocks_filled = bool(options.population) and any(result.missing.get(site) for site in result.population)
    if options.population and not blocks_filled:
        sources = [site for site in sources if site in result.population]
    partial_used = [site for site in partial if site in sources]
    weighted = balanced_sites(result) if options.population else weighted_sites(result)
    tested = list(sites.index[sites["p_value"].notna()])
    consulted = {*sources, *tested}
    lost = [] if result.follow_up is None else result.follow_up["censored"].ne(0).fillna(True).items()
    return Course(
        complete=complete,
        partial=partial,
        targets=targets,
        partial_used=partial_used,
        sources=sources,
        weighted=weighted,
        tested=tested,
        with_weights=[site for site in result.with_weights if site in consulted],
        pooled_by_weight=len(result.population) > 1
        and not {*result.population}.isdisjoint(result.with_weights),
        censored=any(some for site, some in lost if site in consulted),
        blocks_filled=blocks_filled,
        # A share of 1 is a missing block.
        gaps_filled=bool(((result.filled > 0) & (result.filled < 1)).any(axis=None)),
        combined=bool(
            partial_used
            or weighted
            or (targets and options.method == "orthogonal")
            or (options.population and sources != complete)
        ),
    )
