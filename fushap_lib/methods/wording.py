"""What a method did in one run, in the words of a manuscript. A step that did not happen gets no sentence."""

from collections.abc import Iterator, Sequence

from fushap_lib.options import Options
from fushap_lib.registry import METHODS
from fushap_lib.result import Result


def weighted_sites(result: Result) -> list[str]:
    """The sites that were used with weights, when the answer is about a target or the complete sites."""
    sites = result.sites
    roles = ["partial", "complete"] if (sites["role"] == "target").any() else ["partial"]
    used = sites.index[sites["included"] & sites["role"].isin(roles)]
    return [site for site in used if METHODS[result.method].reweights and result.align_on.get(site) != ()]


def balanced_sites(result: Result) -> list[str]:
    """The sites of a `population` to which the complete rows were weighted."""
    return [site for site in _lacking(result) if result.align_on.get(site) != ()]


def fusion_sentences(
    result: Result, options: Options, *, name: str, weighting: str, test: str, modelled: str = ""
) -> Iterator[str]:
    """`weighting` and `test` say how rows are weighted and sites screened, and `modelled` what is learned."""
    sites = result.sites
    has_target, partial = (sites["role"] == "target").any(), sites[sites["role"] == "partial"]
    used, modelled = int(partial["included"].sum()), modelled if has_target else ""
    if used or modelled or weighted_sites(result):
        yield f"We used {name}."
    yield from _weighting(result, weighting, has_target=has_target)
    if modelled:
        yield (
            f"A cross-fitted model of {modelled} was averaged over the target, and corrected by its "
            "residuals in the complete rows."
        )
    tested = partial[partial["p_value"].notna()]
    if untested := len(partial) - len(tested):
        yield f"We left out {_sites(untested, 'partial ')} that had too few rows or clusters, or no feature."
    if len(tested) and options.screen:
        yield f"We screened {_sites(len(tested), 'partial ')} at level {options.level:g} by {test}."
        yield f"We included {used or 'none'} of {len(tested)}."
    elif used:
        yield "Partial sites were not screened."
    if used:
        weights = (
            "one weight per site" if options.calibrates == "per_site" else "a weight per site and feature"
        )
        yield (
            f"The partial {'site' if used == 1 else 'sites'} entered through cross-fitted control variates, "
            f"with {weights} chosen to reduce variance; missing blocks were not imputed."
        )
    elif not modelled:
        yield f"The estimate was the {'weighted ' * bool(weighted_sites(result))}mean over the complete rows."


def population_sentences(result: Result) -> Iterator[str]:
    lacking, balanced = _lacking(result), balanced_sites(result)
    idle = result.sites["p_value"].isna() & ~result.sites["included"]
    if idle.any():
        yield f"We made no use of {_sites(int(idle.sum()), 'partial ')} outside the population."
    if not lacking:
        yield "The estimate was the mean over the population’s rows."
        return
    yield (
        "Each missing block was drawn from a cross-fitted regression on the site’s recorded features and the "
        "outcome, with a resampled residual. To correct for this, the block was hidden and drawn again in "
        "the complete rows."
    )
    if balanced:
        which = "each site" if balanced == lacking else f"{len(balanced)} of the {len(lacking)} sites"
        yield (
            f"Those were weighted to {which} with a missing block, by entropy balancing on the outcome and "
            f"{_features(result, balanced)}."
        )
    yield (
        "This assumes that, given a site’s recorded features and the outcome, its block is distributed as at "
        "the sites that record it."
    )
    if witnesses := len(result.leave_one_out):
        yield (
            f"The same comparison at {_sites(witnesses, 'partial ')} with features that others lack gave "
            "control variates for the correction, after FUSHAP [2]."
        )
    if failed := int((result.sites["p_value"].notna() & ~result.sites["included"]).sum()):
        yield f"We left out {_sites(failed, 'partial ')} outside the population for failing a screen."


def _weighting(result: Result, weighting: str, *, has_target: bool) -> Iterator[str]:
    sites, weighted = result.sites, weighted_sites(result)
    candidates = sites["role"][sites["included"]].isin(["partial", "complete"] if has_target else ["partial"])
    like = "the target" if has_target else "the complete rows"
    if weighted:
        roles = set(sites["role"][weighted])
        whole = sum(sites["included"] & sites["role"].isin(roles)) == len(weighted)
        whose = f"The {' and '.join(sorted(roles))} {'sites’' if len(weighted) > 1 else 'site’s'} rows"
        yield (
            f"{whose if whole else f'The rows of {_sites(len(weighted))}'} were weighted to resemble {like}, "
            f"by {weighting} {_features(result, weighted)}. This assumes that, given those, the outcome and "
            f"the other features are distributed as in {like}."
        )
    if others := int(candidates.sum()) - len(weighted):
        yield (
            f"The rows of {_sites(others, 'other ' * bool(weighted))} were not balanced, which assumes "
            f"that they stand for the same population as {like}."
        )


def _lacking(result: Result) -> list[str]:
    return [site for site in result.population if result.missing.get(site)]


def _features(result: Result, sites: Sequence[str]) -> str:
    chosen = any(site in result.align_on for site in sites)
    return "the features chosen for each site" if chosen else "the features that a site records"


def _sites(count: int, kind: str = "") -> str:
    return f"{count} {kind}site{'s' * (count != 1)}"
