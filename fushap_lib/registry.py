"""The methods, as plain facts. Their code loads only when something is computed, so that keys are cheap."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """What is known of a method without running it.

    Attributes:
        estimator: its subclass of `methods.base.Estimator`, as module:name.
        reweights: it weights the labelled sites' rows to the target.
        fuses: partial sites enter through control variates, after a screen.
        pools: partial sites' own rows are scored, so `row_scores` reads them.
        drops: it may keep a feature from the model.
        permutes: its screen is a permutation test.
        scores_like: another method whose row scores are the same.
        fills: it can take `gaps: use`.
        weighs: it can take `weight` and a time to event, under which rows count unequally.
        consortium: its estimator for a `population` of labelled sites, if it has one.
        fused_otherwise_in: the versions of fushap whose partial sites' numbers this code no longer gives.
    """

    estimator: str
    reweights: bool = False
    fuses: bool = False
    pools: bool = False
    drops: bool = False
    permutes: bool = False
    scores_like: str | None = None
    fills: bool = False
    weighs: bool = False
    consortium: str | None = None
    fused_otherwise_in: tuple[str, ...] = ()
    alpha: float = 0.001
    calibration: str = "per_feature"


METHODS = {
    "orthogonal": Method(
        "fushap_lib.methods.orthogonal:Orthogonal",
        reweights=True,
        fuses=True,
        fills=True,
        weighs=True,
        consortium="fushap_lib.methods.consortium:Consortium",
        fused_otherwise_in=("0.1.0",),
    ),
    "paper": Method(
        "fushap_lib.methods.paper:Paper",
        reweights=True,
        fuses=True,
        permutes=True,
        scores_like="single_site",
        alpha=0.05,
        calibration="per_site",
    ),
    "single_site": Method("fushap_lib.methods.baselines:SingleSite", weighs=True),
    "weighted": Method(
        "fushap_lib.methods.baselines:Weighted", reweights=True, weighs=True, scores_like="single_site"
    ),
    "impute_mean": Method("fushap_lib.methods.baselines:ImputeMean", pools=True),
    "impute_mice": Method("fushap_lib.methods.baselines:ImputeChained", pools=True),
    "per_site": Method("fushap_lib.methods.baselines:PerSite", pools=True, scores_like="impute_mean"),
    "complete_case": Method("fushap_lib.methods.baselines:CompleteCase", pools=True, drops=True),
}
