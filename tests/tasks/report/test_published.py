import re

import pytest

import fushap_lib
from data_contracts.report import Note
from fushap_lib.registry import METHODS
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
    assert "turin lacks sex, age." in section(directory, "blocks")
    assert "Ranks 2 and 3: sbp and glucose" in section(directory, "attributions")
    assert "25% as wide" in section(directory, "fusion")


def test_fusion_that_widens_the_intervals_is_not_called_a_gain(publish):
    result = make_result(single_site=make_result(error=0.0005).table)
    assert "A typical interval is wider (200%)" in section(publish(result), "fusion")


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


@pytest.mark.parametrize(
    ("method", "absent"), [*((method, ()) for method in METHODS), ("orthogonal", ("target", "partial"))]
)
def test_a_real_result_of_every_method_is_published_without_a_gap(publish, method, absent):
    data = fushap_lib.simulate(
        features=5, partial_sites=2, partial_rows=100, target_rows=100, complete_rows=60
    )
    tables = {role: getattr(data, role) for role in ("complete", "partial", "target") if role not in absent}
    result = fushap_lib.estimate(data.model, **tables, outcome="y", method=method, permutations=50)
    directory = publish(result)
    assert not re.search(r"\b(nan|None|inf)\b", html_of(directory))
    assert all(f'<data value="{value!r}">' in html_of(directory) for value in result.table["value"])
    assert not re.search("Used Included|Left out.{,60}Left out:", section(directory, "sites"))


def test_the_page_shows_a_feature_s_label_and_the_tables_its_name(publish):
    result = make_result({"a": 0.05, "b": 0.02, "c": 0.01}, ())
    labels = {"a": {"label": "Age <in years>"}, "b": {"label": "Pulse"}, "c": {"label": "Pulse"}}
    directory = publish(result, study=make_manifest(result).study | {"features": labels})
    assert "helps the model most is Age <in years>." in section(directory, "answer")
    assert "Pulse (b)" in section(directory, "attributions") and "<in years>" not in html_of(directory)
    assert "Pulse" not in (directory / "attributions.csv").read_text()
