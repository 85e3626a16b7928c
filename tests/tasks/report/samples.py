"""Results and manifests built by hand, so that a test knows what the page must say."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from data_contracts.report import Check, Problem, SiteReport
from fushap_lib.inference import attribution_table, simultaneous_table, total_gain
from fushap_lib.result import Result, Scoring
from tasks.store.manifest import Attribution, Manifest, StepRecord, StoredModel, Verdict

VALUES = {"sex": 0.0102, "age": 0.0613, "sbp": 0.0305, "glucose": 0.0296, "height": -0.00031234567891}
ODD_NAMES = [
    "Zürich / Süd",
    "<b>bold</b>",
    "$x$",
    r"$\frac$",
    "[red]",
    "=1+1",
    "</svg><script>alert(1)</script>",
    '{{ 7*7 }} & "quoted" id="a"',
    "北京 顺义",
    "a\x1b[2Jb",
    "A very long name, as a survey might word one of its questions, part 1",
]
TIME = datetime(2026, 3, 2, 9, 30, tzinfo=UTC)


def make_result(values=VALUES, partial=("turin", "oslo"), *, error=0.001, left_out=(), **fields):
    """Independent attributions with one standard error, a quarter of the complete site's alone."""
    values = pd.Series(values)
    features = list(values.index)

    def covariance(scale):
        return pd.DataFrame(np.eye(len(values)) * (scale * error) ** 2, index=features, columns=features)

    def site(role, rows, effective=np.nan, p_value=np.nan, reason="", imbalance=(np.nan, np.nan)):
        return {
            "role": role,
            "rows": rows,
            "effective_rows": effective,
            "p_value": p_value,
            "included": not reason,
            "weight": 0.3 if role == "partial" and not reason else np.nan,
            "reason": reason,
            "dropped_rows": 4 if role == "complete" else 0,
            "imbalance_before": imbalance[0],
            "imbalance_after": imbalance[1],
        }

    sites = {"leeds": site("complete", 300, 251.3, imbalance=(0.41234567, 0.0312345))}
    for name in partial:
        verdict = (
            (1e-7, "Left out: its results disagree with the complete site's.")
            if name in left_out
            else (0.42, "")
        )
        sites[name] = site("partial", 3437, 2980.4, *verdict, imbalance=(0.3, 0.02))
    sites["registry"] = site("target", 5000, 5000)
    used = [name for name in partial if name not in left_out]
    shifted = [
        values + error * (k + 1) * (np.arange(len(values)) == k % len(values)) for k in range(len(used))
    ]
    made = {
        "table": attribution_table(values, covariance(1)),
        "covariance": covariance(1),
        "simultaneous": simultaneous_table(values, covariance(1), 0),
        "gain": total_gain(values, covariance(1)),
        "scoring": Scoring("trees", "log_loss", "marginal", 512, 5000),
        "method": "orthogonal",
        "sites": pd.DataFrame.from_dict(sites, orient="index").rename_axis("site"),
        "missing": {name: tuple(features[k % 3 * 2 :][:2]) for k, name in enumerate(partial)},
        "balance": pd.DataFrame(
            {"site": "leeds", "feature": features, "before": 0.41234567, "after": 0.0312345}
        ),
        "between_sites": pd.Series(0.1, index=features),
        "without_partial": attribution_table(values * 1.02, covariance(2)),
        "single_site": attribution_table(values * 1.1, covariance(4)),
        "leave_one_out": pd.DataFrame(shifted, index=used, columns=features),
    }
    return Result(**made | fields)


def make_report(site, role="partial", *, broken=False, columns=("age", "sbp"), notes=()):
    checks = [Check(column=None, check="has enough rows", status="passed", rows_checked=3437)]
    checks += [
        Check(column=name, check="is a number", status="passed", rows_checked=3437) for name in columns
    ]
    checks.append(Check(column=columns[-1], check="is in range", status="not_applicable"))
    problems = []
    if broken:
        failed = {"status": "failed", "rows_checked": 3437, "rows_failing": 212}
        checks.append(Check(column=columns[-1], check="is empty", **failed))
        message = f"'{columns[-1]}' is declared missing but has values in 212 of 3,437 rows (first: 2, 5, 9)."
        way_out = f"If the site now records it, take it out of sites.{site}.missing."
        problems.append(Problem(site=site, file=f"data/{site}.csv", message=message, way_out=way_out))
    counts = {"rows_read": 3437, "rows": 3437, "files": [f"data/{site}.csv"]}
    return SiteReport(
        site=site, role=role, checks=checks, problems=problems, notes=notes, **counts
    ).model_dump(mode="json")


def make_manifest(result=None, *, study=None, excluded=(), **fields):
    """The manifest that goes with a result. Without one, that of a failed run."""
    made = {
        "run_id": "20260302T093000Z-1a2b3c",
        "status": "failed",
        "name": "stroke-2026",
        "started": TIME,
        "finished": TIME,
        "study": {"outcome": {"name": "died"}, "method": result.method if result else "orthogonal"}
        | (study or {}),
        "seed": 0,
        "versions": {"fushap": "0.1.0", "numpy": "2.4.0"},
        "model": StoredModel(file="model.skops", sha256="5e" * 32),
    }
    if result is not None:
        sites = result.sites[["role", "rows", "included", "reason"]].to_dict("index")
        broken = {"role": "partial", "rows": 0, "included": False, "reason": "It broke its contract."}
        sites |= dict.fromkeys(excluded, broken)
        made |= {
            "status": "published",
            "attributions": [
                Attribution(feature=f, **row) for f, row in result.table.to_dict("index").items()
            ],
            "sites": [Verdict(site=site, **row) for site, row in sites.items()],
            "excluded": dict.fromkeys(excluded, broken["reason"]),
            "contracts": {s: make_report(s, row["role"], broken=s in excluded) for s, row in sites.items()},
            "steps": [
                StepRecord(step="validate", site=s, status="computed", digest="ab" * 32) for s in sites
            ],
            "delivered": dict.fromkeys(sites, TIME),
            "warnings": result.warnings,
            "notes": result.notes,
        }
    return Manifest(**made | fields)
