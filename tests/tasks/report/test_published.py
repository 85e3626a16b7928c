import re

import pandas as pd
import pytest

from data_contracts.report import Note
from fushap_lib.result import RelativeGain
from tasks.store.manifest import StepRecord, StoredModel
from tests.tasks.report.reading import html_of, section
from tests.tasks.report.samples import VALUES, make_manifest, make_report, make_result


def test_the_same_inputs_give_the_same_bytes(publish):
    first, second = ({f.name: f.read_bytes() for f in publish(make_result()).iterdir()} for _ in range(2))
    assert first == second
    assert {"attributions.svg", "fusion.svg", "missing_blocks.svg", "report.html"} < set(first)


@pytest.mark.parametrize(
    ("values", "lead"),
    [
        (VALUES, "the feature that helps the model most is age."),
        ({"a": 0.05, "b": 0.0501, "c": 0.01}, "is b or a. The data cannot tell which."),
        (dict.fromkeys("abcdef", 0.05), "cannot tell which of 6 features helps the model most."),
        ({"a": 0.001, "b": 0.0}, "The data do not show that any one feature helps"),
        ({"a": 0.01, "b": -0.05}, "the model predicts died worse than it would with no features"),
        ({"a": 0.05}, "The only feature, a, helps"),
    ],
)
def test_the_page_leads_with_no_more_than_the_data_show(publish, values, lead):
    assert lead in section(publish(make_result(values)), "answer")[:160]


def test_a_constant_model_gets_a_page(publish):
    directory = publish(make_result({"a": 0.0, "b": 0.0}, (), error=0))
    assert "do not show that any one feature helps" in section(directory, "answer")
    assert "Exactly zero: a and b." in section(directory, "attributions")
    assert not re.search(r"\b(nan|None|inf)\b", html_of(directory))


def test_warnings_and_absent_sites_stand_beside_the_answer(publish):
    result = make_result(left_out=["oslo"], warnings=[f"Doubt number {k}." for k in range(20)])
    directory = publish(result, excluded=["bern"])
    answer = section(directory, "answer")
    assert "This answer lacks 1 site whose data failed the checks bern was left out" in answer
    assert "oslo was left out" in answer
    assert all(warning in answer for warning in result.warnings)
    assert "take it out of sites.bern.missing" in section(directory, "checks")


def test_each_site_has_its_verdict_sizes_balance_and_the_answer_without_it(publish):
    directory = publish(make_result(left_out=["oslo"]))
    sites = section(directory, "sites")
    assert "turin partial ✓ Used 3,437 2,980 0.30 → 0.02 0.42 Without it, sex would move most" in sites
    assert "from 0.0102 to 0.0112" in sites
    assert "oslo partial ✗ Left out 3,437 2,980 0.30 → 0.02 < 0.0001 Its results disagree" in sites
    assert "turin lacks sex and age." in section(directory, "blocks")
    assert "Ranks 2 and 3: sbp and glucose" in section(directory, "attributions")
    assert "25% as wide" in section(directory, "fusion")


def test_fusion_that_widens_the_intervals_is_not_called_a_gain(publish):
    result = make_result(single_site=make_result(error=0.0005).table)
    assert "A typical interval is wider (200%)" in section(publish(result), "fusion")


def test_partial_sites_get_no_credit_for_what_the_target_did(publish):
    fusion = section(publish(make_result(without_partial=make_result().table)), "fusion")
    assert "The partial sites do little or nothing to narrow it" in fusion


def test_the_answer_gives_the_error_removed_and_the_leading_shares(publish):
    result = make_result({"a": 0.06, "b": 0.02}, relative_gain=RelativeGain(0.1811, 0.12, 0.249))
    directory = publish(result)
    answer = section(directory, "answer")
    assert "The model removes 18% of the error of knowing nothing (95% interval 12% to 25%)" in answer
    assert "the error falls from 0.4417 to 0.3617" in answer  # 0.08 is 18.11% of the first
    # The delta method gives 0.75 ± 1.96·√(0.25² + 0.75²)·0.001/0.08.
    assert "Of the gain, a accounts for 75% (73% to 77%), and b for 25% (23% to 27%)." in answer
    assert "a 75% 73% to 77% 0.0600" in section(directory, "attributions")
    assert pd.read_csv(directory / "shares.csv")["value"].tolist() == pytest.approx([0.75, 0.25])
    assert pd.read_csv(directory / "gain.csv")["value"].tolist() == pytest.approx([0.08, 0.1811])


@pytest.mark.parametrize(
    ("values", "why"),
    [({"a": 0.003, "b": -0.001}, "the gain may be zero"), ({"a": 0.01, "b": -0.05}, "the model does worse")],
)
def test_shares_are_withheld_with_the_reason(publish, values, why):
    directory = publish(make_result(values))
    assert f"No shares of the gain are given, because {why}" in section(directory, "attributions")
    assert "accounts for" not in section(directory, "answer")
    assert pd.read_csv(directory / "shares.csv", index_col="feature").isna().all(axis=None)


def test_a_check_that_does_not_apply_is_not_counted_as_passed(publish):
    checks = section(publish(make_result()), "checks")
    assert "Of 16 checks, 12 passed, 0 failed, 4 not applicable." in checks
    assert "age is a number ✓ passed 3,437 0" in checks
    assert "sbp is in range – not applicable" in checks


@pytest.mark.parametrize(
    ("count", "message", "shown"),
    [
        (7, "fewer than 11 cells", "fewer than 11 cells"),
        (3426, "3,426 cells", "3,426 cells"),
        (3427, "3,427 cells", "all but fewer than 11 rows"),
        (3437, "3,437 cells", "3,437 cells"),
    ],
)
def test_no_category_under_eleven_rows_can_be_counted_from_a_note(publish, count, message, shown):
    note = Note(kind="recoded", column="sex", count=count, message=f"'sex': recoded in {message}")
    directory = publish(make_result(), contracts={"turin": make_report("turin", notes=[note])})
    assert f"'sex': recoded in {shown} Column" in section(directory, "checks")


def test_changes_name_what_moved_and_why(publish):
    earlier = publish(make_result())
    values = {"age": 0.07, "sbp": 0.0306, "sex": 0.0102, "glucose": 0.0296, "weight": 0.001}
    digests = {"leeds": "ab", "turin": "cd", "oslo": "ab", "registry": "ab"}
    directory = publish(
        make_result(values, ("turin", "oslo", "lyon"), left_out=["oslo"]),
        earlier,
        study={"seed": 1},
        model=StoredModel(file="model.skops", sha256="0" * 64),
        steps=[
            StepRecord(step="validate", site=s, status="cached", digest=d * 32) for s, d in digests.items()
        ],
    )
    changes = section(directory, "changes")
    assert "age has moved outside its earlier interval." in changes
    assert (
        "Data changed at: turin Sites added: lyon Left out now, and used before: oslo Features added: weight "
        "Features removed: height Settings changed: seed The model is a different one."
    ) in changes
    assert "age 0.0613 0.0593 to 0.0633 0.0700 0.0680 to 0.0720 +0.0087 outside the interval" in changes


def test_a_first_run_an_equal_run_and_other_features_are_each_said_so(publish):
    first = publish(make_result())
    assert "first published run" in section(first, "changes")
    assert "no attribution has changed" in section(publish(make_result(), first), "changes")
    assert "cannot be compared" in section(publish(make_result({"x": 1.0}), first), "changes")


@pytest.mark.parametrize("content", [None, b"", b"\xff\x00", b"[]", b'{"format": 99}'])
def test_a_damaged_earlier_run_does_not_stop_this_one(publish, tmp_path, content):
    if content is not None:
        (tmp_path / "manifest.json").write_bytes(content)
    directory = publish(make_result(), tmp_path)
    assert "cannot be read" in section(directory, "changes")
    assert str(tmp_path) not in html_of(directory)


def test_a_baseline_is_flagged_at_the_top(publish):
    assert "comparison method" in section(publish(make_result(method="impute_mean")), "answer")


def test_the_page_shows_a_feature_s_label_and_the_tables_its_name(publish):
    result = make_result({"a": 0.05, "b": 0.02, "c": 0.01}, ())
    labels = {"a": {"label": "Age <in years>"}, "b": {"label": "Pulse"}, "c": {"label": "Pulse"}}
    directory = publish(result, study=make_manifest(result).study | {"features": labels})
    assert "helps the model most is Age <in years>." in section(directory, "answer")
    assert "Pulse (b)" in section(directory, "attributions") and "<in years>" not in html_of(directory)
    assert "a: Age <in years> b: Pulse (b)" in section(directory, "provenance")
    assert "Pulse" not in (directory / "attributions.csv").read_text()
