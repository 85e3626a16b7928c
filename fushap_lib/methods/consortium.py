"""The default method for a `population` of labelled sites, whose outcomes are known and whose blocks are not.

Site r's value is P_r[s_r] + C[w_r·(s − s_r)]. Here s_r is the score of a row whose block was filled, and w_r
balances the complete rows to site r. It is right if either the filling or the weights are. The answer is the
sites' mean, by size.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fushap_lib.arrays import Arrays, ByOutcome, ByPlayer, FloatArray
from fushap_lib.learners.basis import Basis
from fushap_lib.learners.filling import Filler
from fushap_lib.learners.folds import Folds
from fushap_lib.learners.weights import balanced
from fushap_lib.mean import Mean, Sample
from fushap_lib.methods import wording
from fushap_lib.methods.base import Batch, Estimator, Evidence, Filling
from fushap_lib.methods.corrections import (
    ConsortiumFusion,
    ConsortiumPreliminary,
    Correction,
    Member,
    Testimony,
    WitnessVariate,
    exposure_of,
)
from fushap_lib.methods.fusion import Fusion
from fushap_lib.methods.witnesses import Block, Plan, block_of, witness_rows
from fushap_lib.options import SPLITTING_LOSSES
from fushap_lib.outputs import COUNTS, ControlVariate, NoVariate, Offer, Preliminary, SplitScores
from fushap_lib.performance import Evaluation, Influence, Term
from fushap_lib.population import members, population_weights, shares_of, typical_rows, with_role
from fushap_lib.result import Result
from fushap_lib.scoring import encode_outcome
from fushap_lib.seeds import generator
from fushap_lib.site import Site, pool, stack, with_outcome

_REFERENCE_ROWS = 5000
# Sites may differ in what filling does by this share of one row's standard deviation, and not look faulty.
_ORDINARY = 0.15


class Consortium(Estimator):
    quantiles = " (Student’s t, with Satterthwaite’s degrees of freedom)"

    @property
    def splits(self) -> bool:
        return self.options.loss in SPLITTING_LOSSES

    def pairing(self, site: Site, reference: Sequence[Site]) -> tuple[Site, pd.DataFrame, FloatArray]:
        if site.role == "complete":
            return super().pairing(site, reference)
        complete, like = pool(reference), self._reference([site])
        complete = complete.part(witness_rows(complete, self.options.seed))
        return complete, like.features, self._balance(complete, like, site.align_on)

    def _reference(self, sites: Sequence[Site]) -> Site:
        pooled = pool(sites, sized=True).plain()
        return pooled.take(typical_rows(pooled.versions.weights, self.options.seed, _REFERENCE_ROWS))

    def _balance(self, site: Site, like: Site, aligned: Sequence[str] | None) -> FloatArray:
        """On the outcome, and the features that both record."""
        if aligned == () or like.rows < 2:
            return site.sample.weights
        shared = [
            name for name in aligned or like.features if name in site.features and name in like.features
        ]
        both = pool(
            [
                replace(each, name=str(n), features=each.features[shared])
                for n, each in enumerate((site, like))
            ]
        )
        table, schema = with_outcome(both, self.schema)
        own, theirs = np.split(Basis(table, table.columns, schema).moments(table), [len(site.features)])
        return balanced(own, site.versions, theirs)

    def batches(self, sites: Sequence[Site]) -> list[Batch]:
        counted = [site for site in members(sites, self.options) if site.role == "partial"]
        own = [replace(Batch.of(site), hidden=block_of(site, self.schema)) for site in counted]
        witnesses = Plan.of(sites, self.schema, self.options).batches()
        return [*map(Batch.of, with_role(sites, "complete")), *own, *witnesses]

    def filling(self, sites: Sequence[Site]) -> Filling:
        """One filler learns from every site's rows. Each row keeps its fold in whichever batch it comes."""
        seed, features = self.options.seed, list(self.schema.features)
        labelled = with_role(sites, "complete") + with_role(sites, "partial")
        everyone = pool(replace(site, name=f"{place:09}") for place, site in enumerate(labelled))
        table, schema = with_outcome(everyone, self.schema)
        folds = Folds(everyone.sample, generator(seed, "filling")).training
        starts = np.cumsum([0, *(len(site.features) for site in labelled)])
        lacking = np.vstack([table.columns.isin(block_of(site, self.schema)) for site in labelled])
        rows, lacking = everyone.versions.firsts, lacking.repeat(np.diff(starts), axis=0)
        filler = Filler(table.iloc[rows], lacking[rows], folds[rows], schema, generator(seed, "filler"))
        places = {site.name: (site, start) for site, start in zip(labelled, starts, strict=False)}
        complete = pool(with_role(sites, "complete"))
        places[complete.name] = complete, 0

        def fill(batch: Batch) -> pd.DataFrame:
            if not batch.hidden:
                return batch.site.features
            site, start = places[batch.site.name]
            kept = np.arange(site.rows) if batch.site is site else witness_rows(site, seed)
            lines = start + site.versions.lines(kept)
            hidden = np.broadcast_to(table.columns.isin(batch.hidden), (len(lines), table.shape[1]))
            # A row's versions share their draws, and so do all the sets that it hides.
            chances = generator(seed, "filling", *batch.stream, batch.draw).random(
                (len(kept), table.shape[1])
            )
            filled = filler.fill(table.iloc[lines], hidden, folds[lines], chances[batch.site.versions.origin])
            return filled[features].astype(types).reset_index(drop=True)

        # Where a site lacks a column, stacking has put gaps among its integers or booleans.
        known = {
            name: stack([s.features[[name]] for s in labelled if name in s.features]) for name in features
        }
        types = {name: column[name].dtype for name, column in known.items()}
        own = [
            replace(Batch.of(site), hidden=block_of(site, self.schema))
            for site in members(sites, self.options)
        ]
        background = stack([fill(batch).iloc[batch.site.versions.firsts] for batch in own])
        return Filling(background, population_weights([batch.site for batch in own]), fill)

    def preliminary(self, plain: Preliminary, evidence: Evidence) -> ConsortiumPreliminary:
        sites, seed = evidence.sites, self.options.seed
        plan, scores = Plan.of(sites, self.schema, self.options), _Scores.of(self.batches(sites), evidence)
        counted = members(sites, self.options)
        share = shares_of(counted)
        witness = plan.complete.sample.take(witness_rows(plan.complete, seed))
        complete = with_role(sites, "complete")
        site_of = np.repeat(np.arange(len(complete)), [len(site.features) for site in complete])
        site_of = site_of[plan.complete.versions.lines(witness_rows(plan.complete, seed))]

        corrections, testimonies = [], []
        own: dict[str, Mean] = {}
        for block, lacking in plan.lacking.items():
            contrast = scores.contrast(plan.complete, (), block)
            samples = {site.name: witness.weighted(evidence.weights[site.name]) for site in lacking}
            own |= {name: sample.mean(contrast) for name, sample in samples.items()}
            weighted = _for_block(witness, lacking, share, evidence)
            like = self._reference(lacking)
            corrections.append(
                Correction.of(weighted, contrast, site_of, [share[name] for name in samples], like)
            )
            for site in plan.witnesses[block]:
                at_site, at_complete = (
                    scores.contrast(s, *plan.pair(block, site)) for s in (site, plan.complete)
                )
                testimonies.append(
                    Testimony.of(site.name, len(corrections) - 1, at_site, weighted, at_complete)
                )

        estimates = sum(
            (c.mean * sum(c.shares) for c in corrections), _filled_mean(plan, scores, counted, seed)
        )
        block_place = {
            site.name: place for place, lacking in enumerate(plan.lacking.values()) for site in lacking
        }
        answers = []
        for site in counted:
            mean = replace(site.sample, name=f"all of {site.name}").mean(scores.own[site.name]).condensed()
            mean = mean + own[site.name] if site.name in own else mean
            answers.append(
                Member(site.name, share[site.name], site.sample.units, block_place.get(site.name), mean)
            )
        return ConsortiumPreliminary(
            **vars(replace(plain, estimates=estimates)),
            members=tuple(answers),
            corrections=tuple(corrections),
            testimonies=tuple(testimonies),
            complete_units=witness.units,
        )

    def evaluation(self, preliminary: Preliminary, evidence: Evidence) -> Evaluation:
        """The filled rows, corrected at the complete sites alone."""
        assert isinstance(preliminary, ConsortiumPreliminary)
        seed, plan = self.options.seed, Plan.of(evidence.sites, self.schema, self.options)
        counted, rows = members(evidence.sites, self.options), witness_rows(plan.complete, seed)
        share, batches, f = shares_of(counted), self.batches(evidence.sites), evidence.scores.predictions
        y, spans = _outcomes(batches, evidence)
        terms = []
        if inside := sum(share.get(name, 0) for name in plan.parts):
            marks = np.concatenate(
                [np.full(len(s.features), share.get(name, 0) / s.rows) for name, s in plan.parts.items()]
            )
            terms.append(
                Term(
                    plan.complete.sample.weighted(marks),
                    f[: len(marks)],
                    evidence.outcome,
                    inside,
                    rows,
                )
            )
        draws: dict[Block, list[slice]] = {}
        for batch, span in spans.items():
            if not batch.witnessing and batch.site.role == "partial":
                terms.append(Term(batch.site.sample, f[span], y[span], share[batch.site.name]))
            elif batch.witnessing and batch.site.role == "complete":
                draws.setdefault(batch.hidden, []).append(span)
        contrasts = []
        for (block, lacking), correction in zip(plan.lacking.items(), preliminary.corrections, strict=True):
            sample, size = (
                _for_block(plan.complete.sample.take(rows), lacking, share, evidence),
                sum(correction.shares),
            )
            factors = [1, *[-1 / len(draws[block])] * len(draws[block])]
            own = [
                Term(sample, f[s], y[s], size * k)
                for s, k in zip(draws[()] + draws[block], factors, strict=True)
            ]
            terms += own
            contrasts.append((own, correction.pooling + np.square(correction.shares).sum() / size**2))

        def exposure(h: Influence) -> FloatArray:
            columns = [
                np.sqrt(quirks)
                * exposure_of(own[0].sample, np.sum([t.factor * h(t.predictions, t.outcome) for t in own], 0))
                for own, quirks in contrasts
            ]
            return np.asarray(np.vstack(columns or [np.zeros((0, 1))]) * np.sqrt(len(columns)))

        return Evaluation(terms, exposure)

    def variate(self, site: Site, sample: Sample, y: ByOutcome, preliminary: Preliminary) -> Offer:
        """For each block that the site witnesses, d = P[w·(s_q − s_q∪r)] − C[w_r·(s_q − s_q∪r)]."""
        assert isinstance(preliminary, ConsortiumPreliminary)
        testimonies = [each for each in preliminary.testimonies if each.site == site.name]
        if not testimonies:
            counts, unneeded = self.options.counts(site.name), "No block of the population needs its help."
            return NoVariate(site=site.name, included=counts, reason=COUNTS if counts else unneeded)
        rows, parts, tolerance = site.part(witness_rows(site, self.options.seed)), [], 0.0
        for testimony in testimonies:
            weights = self._balance(rows, preliminary.corrections[testimony.block].like, site.align_on)
            parts.append(rows.sample.weighted(weights).mean(testimony.at_site) - testimony.at_complete)
            tolerance += _ORDINARY**2 * np.square(testimony.exposure).mean(axis=0)
        total, missing = sum(parts[1:], parts[0]), site.missing(self.schema)
        return WitnessVariate(
            site=site.name,
            differences=total,
            parts=tuple(parts),
            recorded=tuple(player not in missing for player in self.schema.players),
            units=rows.sample.units,
            complete_units=preliminary.complete_units,
            contrast=total.value[None],
            contrast_covariance=total.covariance(apart=True) + np.diag(np.atleast_1d(tolerance)),
        )

    def fusion(self, preliminary: Preliminary, variates: Sequence[ControlVariate]) -> Fusion:
        return ConsortiumFusion(preliminary, variates, self.options)

    def sentences(self, result: Result) -> Iterator[str]:
        return wording.population_sentences(result)


@dataclass(frozen=True, eq=False)
class _Scores(Arrays):
    """The scored lines, taken apart again: each site's own, and by witness and hidden set the mean draw.

    `background` is how each line shifts the answer by being part of the background.
    """

    own: dict[str, ByPlayer]
    background: dict[str, ByPlayer]
    hidden: dict[tuple[str, Block], ByPlayer]

    @classmethod
    def of(cls, batches: list[Batch], evidence: Evidence) -> "_Scores":
        scores, (y, spans) = evidence.scores, _outcomes(batches, evidence)
        s, own = scores.at(y), {b.site.name: span for b, span in spans.items() if not b.witnessing}
        draws: dict[tuple[str, Block], list[ByPlayer]] = {}
        for batch, span in spans.items():
            if batch.witnessing:
                draws.setdefault((batch.site.name, batch.hidden), []).append(s[span])
        # A row shifts every restricted prediction, which matters as far as the model is off on average.
        sites = [batch.site for batch in batches if not batch.witnessing]
        shares = np.concatenate([site.versions.shares * (site.size / site.rows) for site in sites])
        offset = shares @ (y - scores.predictions)[: len(shares)] / shares.sum()
        background = -scores.b @ offset if isinstance(scores, SplitScores) else np.zeros_like(s)
        return cls(
            {name: s[span] for name, span in own.items()},
            {name: background[span] for name, span in own.items()},
            {key: np.mean(each, axis=0) for key, each in draws.items()},
        )

    def contrast(self, site: Site, before: Block, after: Block) -> ByPlayer:
        return self.hidden[site.name, before] - self.hidden[site.name, after]


def _outcomes(batches: list[Batch], evidence: Evidence) -> tuple[ByOutcome, dict[Batch, slice]]:
    """Those of all the scored lines, and where each batch lies among them."""
    y = [encode_outcome(batch.site.outcome, evidence.scores.classes, batch.site.name) for batch in batches]
    ends = np.cumsum([0, *map(len, y)])
    return np.vstack(y), {batch: slice(*ends[place : place + 2]) for place, batch in enumerate(batches)}


def _for_block(witness: Sample, lacking: list[Site], share: dict[str, float], evidence: Evidence) -> Sample:
    """The complete rows, weighted to all the sites that lack a block."""
    weights = {site.name: evidence.weights[site.name] for site in lacking}
    scaled = [w * share[name] / (w @ witness.versions.shares) for name, w in weights.items()]
    return witness.weighted(np.sum(scaled, axis=0))


def _filled_mean(plan: Plan, scores: _Scores, counted: list[Site], seed: int) -> Mean:
    """The population's mean score with its blocks filled. The sites' sizes are taken as given."""
    share, centred, value = shares_of(counted), {}, np.zeros(len(plan.schema.players))
    for site in counted:
        values = scores.own[site.name] + scores.background[site.name]
        centred[site.name] = (values - site.sample.average(values)) * share[site.name]
        value += site.sample.average(scores.own[site.name]) * share[site.name]
    total = Mean(value, {})
    # The complete sites are one sample. Those outside the population add nothing to it.
    pooled = [
        centred.get(name, scores.own[name] * 0) * plan.complete.rows / site.rows
        for name, site in plan.parts.items()
    ]
    samples = [(plan.complete, np.vstack(pooled))]
    for site, values in samples + [(site, centred[site.name]) for site in counted if site.role == "partial"]:
        total += site.sample.mean(values).keeping(site.sample.name, witness_rows(site, seed))
    return total
