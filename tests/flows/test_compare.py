import json
import re

import joblib
import pandas as pd
import pytest

from flows.cli import main
from fushap_lib import estimate
from fushap_lib.registry import METHODS


@pytest.fixture
def compare(study_folder, capsys):
    def run(*methods, as_json=True):
        flags = [word for method in methods for word in ("--method", method)] + ["--json"] * as_json
        status = main(["compare", str(study_folder.path), *flags])
        out, err = capsys.readouterr()
        return status, json.loads(out) if as_json else out, err

    return run


def use_function(study_folder, body):
    (study_folder.root / "own_model.py").write_text(f"def predict(rows):\n    {body}\n")
    study_folder.edit(model={"function": "own_model:predict", "trusted": True})


def test_every_method_gives_the_numbers_of_the_library(study_folder, compare):
    study_folder.deliver("site2", study_folder.table("site2").assign(x4=study_folder.table("site1")["x4"]))
    study_folder.edit_site("site2", missing=["x3"], align_on=["x1"])
    study_folder.edit(seed=3, calibration="per_feature")
    before = set(study_folder.root.rglob("*"))
    status, summary, _ = compare()
    assert (status, summary["status"], summary["problems"]) == (0, "compared", [])
    assert [answer["method"] for answer in summary["methods"]] == list(METHODS)
    assert set(study_folder.root.rglob("*")) == before
    for answer in summary["methods"]:
        expected = estimate(
            joblib.load(study_folder.root / "model.joblib"),
            study_folder.table("complete"),
            {site: study_folder.table(site) for site in ("site1", "site2")},
            study_folder.table("target"),
            outcome="y",
            method=answer["method"],
            seed=3,
            calibration="per_feature",
            align_on={"site2": ["x1"]},
        )
        pd.testing.assert_frame_equal(
            pd.DataFrame(answer["attributions"]).set_index("feature"), expected.table
        )


def test_a_method_that_refuses_shows_its_reason_and_the_rest_still_print(compare):
    _, summary, _ = compare("single_site")
    status, out, _ = compare("complete_case", "single_site", "impute_mean", as_json=False)
    assert status == 0
    header, best, *_ = out.splitlines()
    assert header.split() == ["value", "single_site", "impute_mean"]
    top = next(row for row in summary["methods"][0]["attributions"] if row["rank"] == 1)
    assert (best.split()[0], float(best.split()[1])) == (
        top["feature"],
        pytest.approx(top["value"], abs=0.01),
    )
    assert re.search("complete_case +refused: .*no feature is common to all sites", out)


def test_an_option_that_one_method_cannot_use_stops_only_that_one(study_folder, compare):
    study_folder.edit(permutations=5)
    status, summary, _ = compare("paper", "single_site")
    assert (status, [answer["status"] for answer in summary["methods"]]) == (0, ["refused", "computed"])
    assert compare("paper")[0] == 2


def test_with_no_answer_it_fails_and_lists_the_problems(compare):
    status, summary, err = compare("complete_case")
    assert (status, summary["status"]) == (1, "failed")
    assert summary["problems"][0]["message"] == summary["methods"][0]["reason"] == err.splitlines()[-1]


def test_a_broken_contract_stops_it_unless_the_study_excludes_the_site(study_folder, compare):
    study_folder.deliver("site1", study_folder.table("site1").drop(columns="x3"))
    status, summary, _ = compare("impute_mean")
    assert (status, summary["methods"]) == (3, [])
    assert [(problem["site"], problem["column"]) for problem in summary["problems"]] == [("site1", "x3")]

    study_folder.edit(on_contract_failure="exclude")
    status, summary, err = compare("impute_mean")
    assert (status, summary["problems"]) == (0, [])
    assert {site["site"] for site in summary["methods"][0]["sites"]} == {"complete", "site2", "target"}
    assert "site1 is left out" in err


@pytest.mark.parametrize(
    ("model", "way_out"),
    [({"path": "model.joblib"}, "trusted: true"), ({"path": "gone.skops"}, "relative to the study file")],
)
def test_a_model_that_is_untrusted_or_absent_is_a_fault_of_the_study(study_folder, compare, model, way_out):
    study_folder.edit(model=model)
    status, summary, _ = compare()
    assert status == 2
    assert way_out in summary["problems"][0]["message"]


def test_what_a_model_prints_does_not_spoil_the_json(study_folder, compare):
    use_function(study_folder, "return print('thinking') or rows['x1']")
    study_folder.edit(features=None)
    status, summary, err = compare("single_site")
    assert (status, len(summary["methods"][0]["attributions"])) == (0, 4)
    assert "thinking" in err


def test_a_failing_model_quotes_no_row(study_folder, compare):
    use_function(study_folder, "raise ValueError(f'confidential {rows.iloc[0]}')")
    status, summary, err = compare("single_site", "orthogonal")
    assert (status, len(summary["problems"])) == (1, 1)
    assert "confidential" not in err + json.dumps(summary)
