"""A method is a class and a line in the registry. Nothing else needs to hear of it."""

from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import pytest

from fushap_lib import sage_values
from fushap_lib.arrays import ByPlayer
from fushap_lib.methods.base import Estimator
from fushap_lib.outputs import Preliminary
from fushap_lib.registry import METHODS, Method
from tests.flows.runs import estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class Halved(Preliminary):
    unused_scores: ByPlayer


class FirstHalf(Estimator):
    def preliminary(self, plain, evidence):
        first, second = np.split(evidence.scores.at(evidence.outcome), 2)
        mean = evidence.sample.take(np.arange(len(first))).mean(first)
        return Halved(**vars(plain) | {"estimates": mean}, unused_scores=second)

    def sentences(self, result):
        yield "We kept the first half of the complete rows."


def test_a_registered_method_runs_through_estimate_the_flow_and_the_report(fushap, published, monkeypatch):
    monkeypatch.setitem(METHODS, "first_half", Method(f"{__name__}:FirstHalf"))
    published.edit(method="first_half")
    model, rows = joblib.load(published.root / "model.joblib"), published.table("complete")[:60]
    expected = sage_values(model, rows, outcome="y", background=published.table("target")).table

    table = estimate(published, method="first_half")
    finished = fushap("run", published.path, "--out", published.out, "--json")

    for column in ("value", "std_error"):
        assert table[column].to_dict() == pytest.approx(expected[column].to_dict())
    pd.testing.assert_frame_equal(pd.DataFrame(finished.json["attributions"]).set_index("feature"), table)
    (report,) = published.out.glob(f"runs/{finished.json['run_id']}/report.html")
    assert "We kept the first half of the complete rows." in report.read_text()
    assert fushap("audit", "--out", published.out, "--recompute", "--trust").status == 0
