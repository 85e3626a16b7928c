"""Each site's role and missing block, and the options that the sites' gaps call for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from data_contracts.drafting.survey import Surveyed
from data_contracts.errors import StudyError
from data_contracts.readers.cells import Integers, Mask
from data_contracts.study.contract import COMPLETE_ROWS, SITE_ROWS
from data_contracts.study.matching import is_gap
from data_contracts.study.settings import MAX_INCOMPLETE
from data_contracts.words import counted, fold, listed, percent, spelled, suggestion
from fushap_lib.options import Role, least_values

_MOST_SITES = 2000


@dataclass
class DraftSite:
    """`values` are those of a pooled file's site column that stand for the site, if not just its name."""

    name: str
    gaps: dict[str, Mask]  # by feature
    unlabelled: Mask
    unclustered: Mask
    values: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)

    @property
    def role(self) -> Role:
        return "target" if self.unlabelled.all() else "partial" if self.missing else "complete"

    @property
    def usable(self) -> Mask:
        blank = np.logical_and.reduce([gaps for name, gaps in self.gaps.items() if name not in self.missing])
        usable: Mask = ~blank & ~self.unclustered & (~self.unlabelled | (self.role == "target"))
        return usable

    @property
    def whole(self) -> Mask:
        recorded = [~gaps for name, gaps in self.gaps.items() if name not in self.missing]
        whole: Mask = np.logical_and.reduce([self.usable, *recorded])
        return whole

    @property
    def lacking(self) -> list[str]:
        return [name for name, gaps in self.gaps.items() if gaps.all()]

    @property
    def stray(self) -> float:
        """The share of rows in which a missing feature has values, at most."""
        return max((float((~self.gaps[name]).mean()) for name in self.missing), default=0.0)


@dataclass(frozen=True)
class Columns:
    features: Sequence[str]
    outcome: Sequence[str]  # one column, or a time and an event
    cluster: str | None

    def site(self, name: str, file: Surveyed, rows: Integers) -> DraftSite:
        rows = rows[~file.weightless[rows]]

        def gaps(column: str) -> Mask:
            seen = file.find(column)
            return seen.gaps[rows] if seen else np.ones(len(rows), dtype=bool)

        if self.cluster and not file.find(self.cluster):
            hint = suggestion(self.cluster, file.header)
            raise StudyError(
                f"{file.name} has no values in a column '{self.cluster}'.{hint} Check --cluster."
            )
        unclustered = gaps(self.cluster) if self.cluster else np.zeros(len(rows), dtype=bool)
        empty = [column for column in self.outcome if gaps(column).all()]
        if 0 < len(empty) < len(self.outcome):
            raise StudyError(
                f"{name} has no values in '{empty[0]}', and so only half of the outcome.\n"
                "  A labelled site needs the time and the event, and a target neither."
            )
        unlabelled = np.logical_or.reduce([*map(gaps, self.outcome)])
        site = DraftSite(name, {name: gaps(name) for name in self.features}, unlabelled, unclustered)
        if not site.unlabelled.all():
            least = least_values(int((~site.unlabelled).sum()), "partial")
            site.missing = [n for n, gaps in site.gaps.items() if (~gaps & ~site.unlabelled).sum() < least]
        return site


def file_sites(paths: Sequence[Path], files: Sequence[Surveyed], columns: Columns) -> list[DraftSite]:
    """A site for each file."""
    named = zip(_site_names(paths), files, strict=True)
    sites = [columns.site(name, file, np.arange(file.rows)) for name, file in named]
    for site, file in zip(sites, files, strict=True):
        if file.weightless.all():
            raise StudyError(f"{file.name}: every weight is zero. Check --weight, or leave out the file.")
        if site.role == "target" and site.lacking:
            raise StudyError(
                f"{file.name} has neither the outcome {listed(columns.outcome)} nor {listed(site.lacking)}.\n"
                "  A labelled site needs the outcome, and a target every feature. Mend or leave out the file."
            )
    _need_complete(sites, [file.name for file in files])
    return sites


def pooled_sites(file: Surveyed, column: str, columns: Columns, warnings: list[str]) -> list[DraftSite]:
    """A site for each value of the column. Those too small to stand alone are joined."""
    rows = _rows_by_site(file, column)
    sites = [columns.site(name, file, own) for name, own in rows.items()]
    if unnamed := file.rows - sum(map(len, rows.values())):
        warnings.append(f"'{column}' is empty in {counted(unnamed, 'row')}, which no site will have.")
    small = [site.name for site in sites if site.role != "target" and site.usable.sum() < SITE_ROWS]
    if 2 * sum(len(rows[name]) for name in small) > file.rows:
        raise StudyError(
            f"Most values of '{column}' have under {SITE_ROWS} usable rows. Check --site-column."
        )
    if len(small) > 1:
        name = next(name for n in range(_MOST_SITES) if (name := "small sites" + "+" * n) not in rows)
        joined = columns.site(name, file, np.sort(np.concatenate([rows[name] for name in small])))
        joined.values = small
        sites = [*(site for site in sites if site.name not in small), joined]
        warnings.append(
            f"{listed(small)} have under {SITE_ROWS} usable rows each, and are one site: '{name}'."
        )
    unfit = {}
    for site in sites:
        if not len(site.unlabelled):
            unfit[site.name] = "every weight is zero"
        elif site.role == "target" and site.lacking:
            unfit[site.name] = f"it has neither the outcome nor {listed(site.lacking, 3)}"
        elif site.usable.sum() < SITE_ROWS:
            unfit[site.name] = f"it has under {SITE_ROWS} rows with the outcome and a feature"
    warnings += [f"{name} is left out: {reason}." for name, reason in unfit.items()]
    sites = [site for site in sites if site.name not in unfit]
    _need_complete(sites, [site.name for site in sites])
    return sites


def choose_options(sites: Sequence[DraftSite], warnings: list[str]) -> dict[str, str]:
    """The lines of the study file that the data call for, each with its reason."""
    chosen = {}
    if len(sites) > 1 and all(site.role != "target" for site in sites):
        chosen["population: all"] = "every site has the outcome, so the answer is about all their rows."
    shares = {site.name: 1 - float(site.whole.mean()) for site in sites}
    thinned = any(site.whole.sum() < SITE_ROWS <= site.usable.sum() for site in sites)
    if (over := [name for name, share in shares.items() if share > MAX_INCOMPLETE + 1e-12]) or thinned:
        worst = max(shares, key=shares.__getitem__)
        others = f", and over {percent(MAX_INCOMPLETE)} at {counted(len(over) - 1, 'other site')}"
        reason = f"at {worst}, {percent(shares[worst])} of the rows have a gap{others * (len(over) > 1)}."
        chosen["gaps: use"] = f"{reason} Dropping them could bias the answer."
    if (whole := sum(int(site.whole.sum()) for site in sites if site.role == "complete")) < COMPLETE_ROWS:
        warnings.append(
            f"The complete sites have {counted(whole, 'row')} without a gap, and an estimate needs "
            f"{COMPLETE_ROWS}."
        )
    return chosen


def _need_complete(sites: Sequence[DraftSite], names: Iterable[str]) -> None:
    """While the complete sites have too few rows without a gap, take in those with nearly empty columns."""

    def whole_if_complete(site: DraftSite) -> int:
        return int(np.logical_and.reduce([site.usable, *(~gaps for gaps in site.gaps.values())]).sum())

    labelled = [(name, site) for name, site in zip(names, sites, strict=True) if site.role != "target"]
    for site in sorted((s for _, s in labelled if s.missing and not s.lacking), key=whole_if_complete)[::-1]:
        complete = [int(site.whole.sum()) for site in sites if site.role == "complete"]
        if not complete or (sum(complete) < COMPLETE_ROWS and whole_if_complete(site)):
            site.missing = []
    if all(site.missing for _, site in labelled):
        name, nearest = min(labelled, key=lambda pair: len(pair[1].missing), default=(None, None))
        lacks = f" The nearest, {name}, lacks {listed(nearest.lacking)}." if nearest else ""
        raise StudyError(
            f"No site has both the outcome and every feature.{lacks}\n"
            "  A study needs one complete site. Add its rows."
        )


def _rows_by_site(file: Surveyed, column: str) -> dict[str, Integers]:
    """A site is named by its value label if it has one, and in its commonest spelling."""
    if (seen := file.find(column)) is None:
        hint = suggestion(column, file.header)
        raise StudyError(f"{file.name} has no values in a column '{column}'.{hint} Check --site-column.")
    raw = file.raw[seen.name]
    cells, codes = raw.distinct()
    if len(cells) > _MOST_SITES:
        raise StudyError(f"'{column}' has over {_MOST_SITES:,} different values. Check --site-column.")
    names = [spelled(raw.labels.get(cell, cell)) for cell in cells]
    spellings: dict[str, list[int]] = {}
    for index, _ in Counter(codes.tolist()).most_common():
        if names[index] and not is_gap(cells[index]):
            spellings.setdefault(fold(names[index]), []).append(index)
    rows = {names[same[0]]: np.flatnonzero(np.isin(codes, same)) for same in spellings.values()}
    return dict(sorted(rows.items(), key=lambda item: (len(item[0]) if seen.numeric else 0, fold(item[0]))))


def _site_names(paths: Sequence[Path]) -> list[str]:
    """The files' names without extensions; with their folders, or whole, where that tells them apart."""
    stems = [Path(re.sub(r"\.(gz|zip|bz2|xz)$", "", path.name, flags=re.IGNORECASE)).stem for path in paths]
    folders = [f"{path.resolve().parent.name}-{stem}" for path, stem in zip(paths, stems, strict=True)]
    choices = (stems, [path.name for path in paths], folders)
    return next((names for names in choices if len(set(names)) == len(names)), list(map(str, paths)))
