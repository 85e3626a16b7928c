"""A small real result of each kind of study, with its page but no charts."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from fushap_lib import brief, estimate, summarize
from fushap_lib.registry import METHODS
from fushap_lib.result import Result
from tasks.report.figures import Chart
from tasks.report.published import report_page
from tests.fushap_lib.consortia import NAMES, consortium
from tests.tasks.report.reading import words_of
from tests.tasks.report.samples import make_manifest

UNWEIGHTED = {"complete": [], "north": [], "south": []}
TIMED = {"time": "days", "event": "died", "horizon": 30}

# By name: what is done to the usual sites, and the options.
KINDS = {
    "target": ((), {}),
    "no target": (("no target",), {}),
    "no partial site": (("no partial",), {}),
    "one site": (("no target", "no partial"), {}),
    "every site left out": (("faulty",), {}),
    "every site left out, no target": (("faulty", "no target"), {}),
    "sites too small": (("tiny",), {}),
    "screen off": (("faulty",), {"screen": False}),
    "no weights": ((), {"align_on": UNWEIGHTED}),
    "no weights, no target": (("no target",), {"align_on": UNWEIGHTED}),
    "some weights": ((), {"align_on": {"north": [], "south": ["a"]}}),
    "population": (("no target",), {"population": "all"}),
    "population, no weights": (("no target",), {"population": "all", "align_on": UNWEIGHTED}),
    "population of the complete site": (("no target",), {"population": ["complete"]}),
    "gaps dropped": (("gaps",), {}),
    "gaps used": (("gaps",), {"gaps": "use"}),
    "no gaps to use": ((), {"gaps": "use"}),
    "trained on": ((), {"trained_on": ["complete"]}),
    "cluster": (("clusters",), {"cluster": "ward"}),
    "groups": ((), {"groups": {"pair": ["a", "b"]}}),
    "classifier": (("classes",), {}),
    "sampling weights": (("weights",), {"weight": "w"}),
    "sampling weights, one site": (("weights", "no target", "no partial"), {"weight": "w"}),
    "sampling weights, population": (("weights", "no target"), {"weight": "w", "population": "all"}),
    "censored": (("classes", "times", "lost"), {"outcome": TIMED}),
    "nobody censored": (("classes", "times"), {"outcome": TIMED}),
    "competing": (("classes", "times", "lost", "competing"), {"outcome": TIMED | {"competing": [2]}}),
    "summary": (("summary",), {}),
    "summary, cluster": (("summary", "clusters"), {"cluster": "ward"}),
    "summary, censored": (("summary", "classes", "times", "lost"), {"outcome": TIMED}),
    "summary, population": (("summary", "no target"), {"population": ["complete", "south"]}),
    "absolute error": (("no partial",), {"loss": "absolute_error"}),
    "useless model": (("no target", "no partial", "noise"), {}),
    **{method: ((), {"method": method}) for method in METHODS if method != "orthogonal"},
    "weighted, no target": (("no target",), {"method": "weighted"}),
    "paper, no weights or partial site": (("no partial",), {"method": "paper", "align_on": {"complete": []}}),
    "impute_mean, one site": (("no target", "no partial"), {"method": "impute_mean"}),
}


@dataclass(frozen=True)
class Page:
    result: Result
    html: str

    def section(self, name):
        return words_of(self.html, name)

    @property
    def text(self):
        return " ".join(map(self.section, re.findall(r'<section id="(.*?)">', self.html)))


def _follow_up(event, changes, rng):
    """Every sixth row is censored, and twelve others have a competing event, if the kind has those."""
    lost = (np.arange(len(event)) % 6 == 0) & ("lost" in changes)
    free = ~lost & ~event
    competing = free & (free.cumsum() <= 12) & ("competing" in changes)
    days = np.where(lost | competing | event, rng.uniform(1, 29, len(event)), 40)
    return {"days": days, "died": np.select([lost, competing, event], [0, 2, 1], 0)}


def _changed(table, changes, rng):
    if "clusters" in changes:
        table = table.assign(ward=rng.integers(40, size=len(table)))
    if "y" not in table:
        return table
    if "weights" in changes:
        table = table.assign(w=rng.uniform(1, 3, len(table)))
    if "times" in changes:
        table = table.assign(**_follow_up(table["y"] > 0, changes, rng))
    if "gaps" in changes:
        table = table.assign(b=table["b"].mask(rng.random(len(table)) < 0.1))
    if "noise" in changes:
        table = table.assign(y=rng.normal(size=len(table)))
    return table.assign(y=(table["y"] > 0).astype(int)) if "classes" in changes else table


def _sites(changes):
    rng, usual = np.random.default_rng(0), consortium(complete=90, partial=150, target=200)
    partial = {name: _changed(table, changes, rng) for name, table in usual["partial"].items()}
    if "faulty" in changes:
        partial = {name: table.assign(y=-table["y"]) for name, table in partial.items()}
    if "tiny" in changes:
        partial = {name: table[:12] for name, table in partial.items()}
    return {
        "complete": _changed(usual["complete"], changes, rng),
        "partial": None if "no partial" in changes else partial,
        "target": None if "no target" in changes else _changed(usual["target"], changes, rng),
    }


@cache
def page_of(kind):
    changes, options = KINDS[kind]
    sites = _sites(changes)
    rows = sites["complete"].dropna()
    model = (LogisticRegression if "classes" in changes else LinearRegression)().fit(rows[NAMES], rows["y"])
    options = {"outcome": "y"} | options
    if "summary" in changes:
        asked = brief(sites["complete" if "no target" in changes else "target"], features=NAMES)
        given = {name: options.get(name) for name in ("outcome", "cluster")}
        sites["partial"]["north"] = summarize(sites["partial"]["north"], brief=asked, **given)
    result = estimate(model, **sites, **options)
    study = {name: value for name, value in options.items() if name != "align_on"}
    names = ("attributions", "fusion", "missing_blocks", "by_site", "calibration")
    blank = Chart("<svg></svg>", ["<svg></svg>"], ["<svg></svg>"])
    charts = dict.fromkeys(names if len(result.calibration_curve) else names[:-1], blank)
    return Page(result, report_page(result, make_manifest(result, study=study), charts, None))
