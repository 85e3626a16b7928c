"""The published tables: CSV files that are safe to open in a spreadsheet, and one Parquet file."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fushap_lib.result import Result
from tasks.report.disclosure import SMALLEST_COUNT, shown_counts
from tasks.store.manifest import Manifest

# Where a spreadsheet would begin a formula. Some locales split a line at semicolons, whatever the quotes.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\x00\"]*[-=+@－＝＋＠])")


def write_tables(directory: Path, result: Result, sites: pd.DataFrame) -> None:
    """Write every table of a run. `sites` comes from `site_table`."""
    attributions = result.table.rename_axis("feature").reset_index()
    exact = pa.Table.from_pandas(attributions, preserve_index=False).replace_schema_metadata()
    pq.write_table(exact, directory / "attributions.parquet")
    tables = {
        "attributions": attributions,
        "shares": result.shares.rename_axis("feature").reset_index(),
        "gain": _gain(result),
        "sites": sites.reset_index(),
        "uncertainty": _uncertainty(result).rename_axis("feature").reset_index(),
        "covariance": _long(result.covariance, ["feature", "other_feature", "covariance"]),
        "without_fusion": _without_fusion(result),
        "leave_one_out": _long(result.leave_one_out, ["site_left_out", "feature", "value"]),
        "balance": _balance(result),
    }
    if len(result.performance):
        tables["performance"] = result.performance.reset_index()
    if len(result.by_site):
        by_site = shown_by_site(result).reset_index()
        lacks = [feature in result.missing[site] for site, feature in result.by_site.index]
        tables["by_site"] = by_site.assign(recorded=~np.array(lacks))
    if result.follow_up is not None:
        tables["follow_up"] = shown_follow_up(result).reset_index()
    if result.filled.any(axis=None):
        tables["filled"] = _long(_shown_shares(result), ["site", "feature", "share"])
    for name, table in tables.items():
        _write_csv(directory / f"{name}.csv", list(table.columns), table.itertuples(index=False, name=None))


def site_table(result: Result, manifest: Manifest) -> pd.DataFrame:
    """The result's sites, and after them those that a broken contract kept from it."""
    sites = result.sites.copy()
    for column in ("imbalance_before", "imbalance_after"):
        sites[column] = _blur(sites[column], sites["rows"])
    kept_out = [site for site in manifest.sites if site.site in manifest.excluded]
    rows = {
        site.site: {"role": site.role, "rows": site.rows, "included": False, "reason": site.reason}
        for site in kept_out
    }
    joined = pd.DataFrame.from_dict(sites.to_dict("index") | rows, orient="index")
    return joined.astype({"dropped_rows": "Int64"}).rename_axis("site")


def shown_by_site(result: Result) -> pd.DataFrame:
    """Without the values of a site so small that they are nearly a row's."""
    rows = result.sites["rows"][result.by_site.index.get_level_values("site")].to_numpy()
    return result.by_site.mul(np.where(rows >= SMALLEST_COUNT, 1, np.nan), axis=0)


def shown_follow_up(result: Result) -> pd.DataFrame:
    """Empty unless the outcome is a time to event."""
    if result.follow_up is None:
        return pd.DataFrame()
    rows = result.sites["rows"]
    return result.follow_up.apply(lambda counts: shown_counts(counts, rows[counts.name]), axis=1)


def _shown_shares(result: Result) -> pd.DataFrame:
    """To two decimals, and withheld where a few rows were filled, or all but a few."""
    rows = result.sites["rows"][result.filled.index]
    fewer = np.minimum(result.filled, 1 - result.filled).mul(rows, axis=0).round()
    return result.filled.round(2).mask((fewer > 0) & (fewer < SMALLEST_COUNT))


def _blur(distances: pd.Series, rows: pd.Series) -> pd.Series:
    """Distances between means, to two decimals and only for a site of some size.

    All their digits would let a reader solve for a rare category's count, and a tiny site's mean is nearly a
    row's value.
    """
    return distances.astype("float64").round(2).where(rows >= SMALLEST_COUNT)


def _balance(result: Result) -> pd.DataFrame:
    table = result.balance[["site", "feature", "before", "after"]].reset_index(drop=True)
    rows = table["site"].map(result.sites["rows"]).astype("float64")
    return table.assign(before=_blur(table["before"], rows), after=_blur(table["after"], rows))


def _gain(result: Result) -> pd.DataFrame:
    ends, gains = ["value", "ci_low", "ci_high"], {"gain": result.gain, "relative_gain": result.relative_gain}
    rows = [[name, *(getattr(gain, end, np.nan) for end in ends)] for name, gain in gains.items()]
    return pd.DataFrame(rows, columns=["measure", *ends])


def _uncertainty(result: Result) -> pd.DataFrame:
    renamed = result.simultaneous.rename(
        columns={"ci_low": "simultaneous_low", "ci_high": "simultaneous_high"}
    )
    return renamed.assign(between_sites=result.between_sites)


def _without_fusion(result: Result) -> pd.DataFrame:
    estimates = {"single_site": result.single_site, "without_partial": result.without_partial}
    return pd.concat(estimates, names=["estimate", "feature"]).reset_index()


def _long(matrix: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """A row per cell, so that no name of the user's has to serve as a header."""
    cells = [
        (row, column, value)
        for row, values in zip(matrix.index, matrix.to_numpy().tolist(), strict=True)
        for column, value in zip(matrix.columns, values, strict=True)
    ]
    return pd.DataFrame(cells, columns=columns)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([_cell(value) for value in row] for row in rows)


def _cell(value: object) -> object:
    """Text that could start a formula gets an apostrophe. Numbers keep their sign and every digit."""
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    return None if pd.isna(value) else value
