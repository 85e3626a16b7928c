"""A block's *witnesses*: sites that record it, and hide it on purpose to show what filling it does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fushap_lib.arrays import IntArray
from fushap_lib.methods.base import Batch
from fushap_lib.options import Options
from fushap_lib.population import LEAST_UNITS, members, sample_rows, with_role
from fushap_lib.schema import Schema
from fushap_lib.site import Site, pool

Block = tuple[str, ...]  # columns, in the order of their names

# These limits keep the work in proportion to the rows, however many sites and blocks there are.
_MOST_ROWS = 3000  # of one witness
_ENOUGH_ROWS, _ENOUGH_SITES = 6000, 4  # of all of a block's witnesses
_MOST_PATTERNS = 3  # the different blocks that a block's partial witnesses lack
_LINES, _MOST_DRAWS = 1200, 4  # a small witness is filled several times


def block_of(site: Site, schema: Schema) -> Block:
    return tuple(sorted(set(schema.features) - set(site.features.columns)))


def witness_rows(site: Site, seed: int) -> IntArray:
    return sample_rows(site.rows, seed, _MOST_ROWS)


@dataclass(frozen=True, eq=False)
class Plan:
    """By block: the population's sites that lack it, and the partial sites that witness it.

    The pooled complete sites witness every block.
    """

    complete: Site
    parts: dict[str, Site]  # of `complete`
    lacking: dict[Block, list[Site]]
    witnesses: dict[Block, list[Site]]
    schema: Schema
    seed: int

    @classmethod
    def of(cls, sites: Sequence[Site], schema: Schema, options: Options) -> "Plan":
        lacking: dict[Block, list[Site]] = {}
        for site in members(sites, options):
            if block := block_of(site, schema):
                lacking.setdefault(block, []).append(site)
        complete = with_role(sites, "complete")
        able = [site for site in with_role(sites, "partial") if site.units >= LEAST_UNITS]
        witnesses = {block: _choose(block, complete, able, schema) for block in lacking}
        return cls(
            pool(complete), {site.name: site for site in complete}, lacking, witnesses, schema, options.seed
        )

    def batches(self) -> list[Batch]:
        """Each witness, with each set of features hidden that some contrast needs."""
        hidden: dict[Site, dict[Block, None]] = {self.complete: {}}
        for block, witnesses in self.witnesses.items():
            hidden[self.complete] |= dict.fromkeys([(), block])
            for site in witnesses:
                for each in (self.complete, site):
                    hidden.setdefault(each, {}).update(dict.fromkeys(self.pair(block, site)))
        batches = []
        for site, sets in hidden.items():
            rows = site.part(witness_rows(site, self.seed))
            draws = int(np.clip(round(_LINES / site.rows), 1, _MOST_DRAWS))
            for columns in sets:
                stream = site.name, "witness"
                batches += [Batch(rows, stream, 1, columns, draw) for draw in range(draws if columns else 1)]
        return batches

    def pair(self, block: Block, site: Site) -> tuple[Block, Block]:
        """What is filled at a witness before it hides the block, and after."""
        own = block_of(site, self.schema)
        return own, tuple(sorted({*own, *block}))


def _choose(block: Block, complete: list[Site], able: list[Site], schema: Schema) -> list[Site]:
    """Those that record most of the block come first, and then the largest."""
    recorded = {site: len(set(block) & set(site.features.columns)) for site in able}
    chosen: list[Site] = []
    for site in sorted(able, key=lambda site: (-recorded[site], -site.rows)):
        rows = sum(min(each.rows, _MOST_ROWS) for each in complete + chosen)
        if not recorded[site] or (rows >= _ENOUGH_ROWS and len(complete + chosen) >= _ENOUGH_SITES):
            break
        if len({block_of(each, schema) for each in (*chosen, site)}) <= _MOST_PATTERNS:
            chosen.append(site)
    return chosen
