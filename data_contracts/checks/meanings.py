"""Codes that mean one thing here and another there: flags, the outcome's classes, and value labels."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
import pandas as pd

from data_contracts.readers.cells import Floats, Mask
from data_contracts.report import Problem
from data_contracts.study.matching import Value, as_number
from data_contracts.words import fold, listed, spelled

Levels = Counter[Value]
Labels = Mapping[str, str]  # by code
MOST_CODES = 7  # of a flag or a short scale
_FALSE_ALARMS = 1e-3
_UNKNOWN = re.compile(
    r"unknown|missing|refus|declined|no (answer|data|response|information)|(do ?n.?t|not|un) ?(know|sure)"
    r"|\bnot (recorded|available|applicable|stated|done|measured|assessed|asked|answered|reported)"
    r"|^(dk|n/?a|nk|unk)\b|unbekannt|fehlend|keine angabe|inconnu|manquant|ne sait|desconocid|no sabe"
    r"|sconosciut|mancante|non noto|onbekend|okänd|ukjent|ukendt|ignorado|desconhecid"
)


def levels_of(column: pd.Series) -> Levels:
    """How many rows have each value, with 1, 1.0 and true as one."""
    levels: Levels = Counter()
    for value, count in column.value_counts().items():
        levels[value if isinstance(value, str) else float(value)] += count
    return levels


def other_codes(name: str, sites: Mapping[str, Levels], *, declared: bool) -> Iterator[str]:
    """A site that has a code which most sites lack, and lacks one that is common there."""
    sites = {site: levels for site, levels in sites.items() if len(levels) <= MOST_CODES}
    odd: dict[str, str] = {}
    for site, usual in _unusual(sites):
        own, others = sites[site], sites[usual]
        # The chance that all rows with such a code would lie at the other site, were the two alike.
        lacked = max((others[code] for code in others.keys() - own.keys()), default=0)
        chance = (others.total() / (others.total() + own.total())) ** lacked
        comparable = len(others) > 1 and (len(own) == len(others) or not declared)
        if comparable and own.keys() - others.keys() and chance < _FALSE_ALARMS:
            odd[site] = usual
    for site, usual in islice(odd.items(), 1):
        more = f" The same holds at {listed(list(odd)[1:], 5)}." if len(odd) > 1 else ""
        yield (
            f"{site}: '{name}' seems to be coded in another way than at {usual}: each has a value that the "
            f"other never has. If so, map the codes in sites.{site}.recode.{more}"
        )


def other_outcomes(name: str, sites: Mapping[str, Levels | None]) -> Iterator[Problem]:
    """Sites whose outcomes no one model could predict. None stands for many different numbers."""
    kinds = {site: levels or Counter({np.inf: 1}) for site, levels in sites.items()}
    for site, usual in _unusual(kinds):
        own, others = kinds[site], kinds[usual]
        words = [any(isinstance(level, str) for level in levels) for levels in (own, others)]
        folded = [{fold(spelled(level)) for level in levels} for levels in (own, others)]
        respelled = len(folded[0] & folded[1]) > len(own.keys() & others.keys())
        two_classes = len(own) == len(others) == 2 and min(own.total(), others.total()) >= 20
        if words[0] != words[1]:
            fact = f"is {'words here and numbers' if words[0] else 'numbers here and words'} at {usual}"
        elif respelled or two_classes or (words[0] and own.keys().isdisjoint(others) and len(others) > 1):
            fact = f"has other classes than at {usual}, or spells them in another way"
        else:
            continue
        way_out = f"Map each site's values to the model's in its `recode`, as in sites.{site}.recode."
        yield Problem(site=site, column=name, message=f"the outcome '{name}' {fact}.", way_out=way_out)


def other_labels(name: str, places: Mapping[str, Labels]) -> Iterator[str]:
    """The sites or files that label a code otherwise than the first does. Male and M agree."""
    for first, usual in islice(places.items(), 1):
        known = {code: fold(label) for code, label in usual.items()}
        codes = {label: code for code, label in known.items()}
        for place, labels in places.items():
            own = {code: fold(label) for code, label in labels.items()}
            moved = [code for code, label in own.items() if known.get(code) != label and label in codes]
            pairs = {code: (own[code], known[code]) for code in own.keys() & known.keys()}
            changed = [code for code, (a, b) in pairs.items() if not (a.startswith(b) or b.startswith(a))]
            if odd := sorted({*moved, *changed}):
                yield (
                    f"{place}: the value labels of '{name}' disagree with those of {first}, at the codes "
                    f"{listed(odd, 5)}. If the codes mean other things, map them in the site's `recode`."
                )


def labelled_unknown(values: Floats, labels: Mapping[Value, str]) -> Mask:
    """The rows whose number has a value label that says it is none."""
    sparse = len(np.unique(values)) > 3 * len(labels) + MOST_CODES  # labels on a measurement mark exceptions
    codes = [
        number
        for code, label in labels.items()
        if (number := as_number(code)) is not None
        and (
            _UNKNOWN.search(fold(label)) or (sparse and re.fullmatch(r"-\d+|9+[5-9]|88+|77+", spelled(code)))
        )
    ]
    return np.isin(values, codes)


def likely_fractions(values: Floats) -> Mask:
    """The rows under 1 that lie far below the others, and among them if taken as percentages."""
    small, rest = (values > 0) & (values < 1), values[values >= 1]
    if small.sum() < 2 or len(rest) < 10 or (values < 0).any() or rest.max() > 100:
        return np.zeros(len(values), dtype=bool)
    low, high = np.quantile(rest, [0.02, 0.98])
    found: Mask = small & (low >= 5 and low <= 100 * np.median(values[small]) <= high)
    return found


def _unusual(sites: Mapping[str, Levels]) -> Iterator[tuple[str, str]]:
    """Each site whose set of values is not the commonest, with the first site that has that one."""
    sets = {site: frozenset(levels) for site, levels in sites.items() if levels}
    counts = Counter(sets.values())
    usual = max(sets, key=lambda site: (len(sets[site]) > 1, counts[sets[site]]), default="")
    return ((site, usual) for site in sets if sets[site] != sets[usual])
