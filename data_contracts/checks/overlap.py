"""Find rows that two sites share, beyond those that are equal by chance.

Coarse data have equal rows within a site too, and these show how often chance does it. Among the rows that
occur just twice in two sites of a and b rows, chance puts one copy at each site with probability
2ab / (a + b)², or less if the sites differ. Copied rows always lie so.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import combinations_with_replacement
from math import comb, prod

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special

Hashes = NDArray[np.uint64]
_SITE_BITS = np.uint64(16)
_FALSE_ALARMS = 1e-4  # over all pairs of sites together


@dataclass(frozen=True)
class Fingerprint:
    """Two bytes per cell: enough to compare rows on any set of columns without keeping the table."""

    cells: dict[str, NDArray[np.uint16]]
    whole: Hashes  # the rows' hashes over all columns
    chance: dict[str, float]  # that two rows agree in a column

    def rows(self, columns: frozenset[str]) -> Hashes:
        hashes = self.whole.copy()
        for name in self.cells.keys() - columns:
            hashes -= self.cells[name] * _multiplier(name)
        return hashes


def fingerprint(table: pd.DataFrame, columns: Sequence[str]) -> Fingerprint:
    cells, chance = {}, {}
    whole = np.zeros(len(table), dtype=np.uint64)
    for name in columns:
        column = table[name].astype("float64") if table[name].dtype.kind in "biu" else table[name]
        cells[name] = pd.util.hash_pandas_object(column, index=False).to_numpy().astype(np.uint16)
        whole += cells[name] * _multiplier(name)
        counts, rows = np.bincount(cells[name]), len(table)
        chance[name] = float(counts @ (counts - 1) + 2) / (rows * (rows - 1) + 2)
    return Fingerprint(cells, whole, chance)


def shared_rows(prints: Mapping[str, Fingerprint]) -> Iterator[tuple[str, str, int]]:
    """Pairs of sites, and how many rows they share. Sites with the same columns are compared in one go."""
    patterns: dict[frozenset[str], list[str]] = defaultdict(list)
    for site, marks in prints.items():
        patterns[frozenset(marks.cells)].append(site)
    level = _FALSE_ALARMS / max(comb(len(prints), 2), 1)
    for one, other in combinations_with_replacement(patterns, 2):
        sites = list(dict.fromkeys(patterns[one] + patterns[other]))
        if len(sites) < 2 or not (columns := one & other):
            continue
        hashes = [prints[site].rows(columns) for site in sites]
        split = len(patterns[one])
        if one != other and not _any_in_common(
            np.concatenate(hashes[:split]), np.concatenate(hashes[split:])
        ):
            continue
        chances = [prod(prints[site].chance[name] for name in sorted(columns)) for site in sites]
        for first, second, count in _compare(hashes, chances, level):
            if one == other or first < split <= second:
                yield sites[first], sites[second], count


def _any_in_common(first: Hashes, second: Hashes) -> bool:
    """Sieve each by the other's leading bits, which leaves little to sort."""
    few, many = sorted((first, second), key=len)
    for _ in range(2):
        bits = min(len(few).bit_length() + 4, 26)
        sieve, shift = np.zeros(2**bits, dtype=bool), np.uint64(64 - bits)
        sieve[(few >> shift).view(np.int64)] = True
        few, many = many[sieve[(many >> shift).view(np.int64)]], few
    return bool(np.isin(few, many).any())


def _compare(
    hashes: Sequence[Hashes], chances: Sequence[float], level: float
) -> Iterator[tuple[int, int, int]]:
    # With the site in the lowest bits, one sort brings equal rows together, site by site.
    keys = np.concatenate([rows >> _SITE_BITS << _SITE_BITS | np.uint64(i) for i, rows in enumerate(hashes)])
    keys.sort()
    equal = (keys[1:] ^ keys[:-1]) >> _SITE_BITS == 0
    if not equal.any():
        return
    copies = _whole_copies(hashes)
    yield from ((first, second, len(hashes[first])) for first, second in copies)
    repeated, counts = np.unique(keys[np.append(equal, False) | np.append(False, equal)], return_counts=True)
    site = repeated.astype(np.uint16).astype(np.int64)
    row = np.unique(repeated >> _SITE_BITS, return_inverse=True)[1]
    twice = np.bincount(site[counts == 2], minlength=len(hashes))
    once = counts == 1
    singles = sparse.csr_array((counts[once], (row[once], site[once])), shape=(row[-1] + 1, len(hashes)))
    across = sparse.triu(singles.T @ singles, k=1).tocoo()
    for i, j, count in zip(across.row.tolist(), across.col.tolist(), across.data.tolist(), strict=True):
        a, b, within = len(hashes[i]), len(hashes[j]), int(twice[i] + twice[j])
        by_chance = special.bdtrc(count - 1, count + within, 2 * a * b / (a + b) ** 2)
        # Where rows are so detailed that no two should agree, a few are proof enough.
        expected = a * b * max(chances[i], chances[j])
        detailed = expected < _FALSE_ALARMS and count >= max(1 if expected < 1e-16 else 3, 5 * within)
        if (by_chance < level or detailed) and (i, j) not in copies:
            yield i, j, count


def _whole_copies(hashes: Sequence[Hashes]) -> list[tuple[int, int]]:
    """However coarse the rows, the same ones in the same order are no accident."""
    seen: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, rows in enumerate(hashes):
        if np.count_nonzero(rows[1:] != rows[:-1]) >= 25:
            seen[len(rows), zlib.crc32(rows.data)].append(index)
    return [(first, second) for same in seen.values() for first in same for second in same if first < second]


def _multiplier(name: str) -> np.uint64:
    return np.uint64(int.from_bytes(blake2b(name.encode(), digest_size=8).digest()) | 1)
