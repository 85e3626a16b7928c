"""A program written against the library of commit 0b67ffc keeps working, and gets the same numbers."""

import inspect

import pytest
from matplotlib.figure import Figure

import fushap_lib
from tests.promises import library
from tests.promises.recorded import RECORDED, assert_kept

DESIGNS = library.designs()
REQUIRED = inspect.Parameter.empty
SCORING = {"outcome": REQUIRED, "seed": 0, "features": None, "groups": None, "nullable": (), "loss": None}
SCORING |= {"classes": None, "removal": "marginal", "coalitions": None, "exact": False}
FUSING = {"method": "orthogonal", "screen": True, "alpha": None, "permutations": 1000, "calibration": None}
FUSING |= {"model": REQUIRED, "partial": None, "target": None, "cluster": None, "align_on": None}
SIZES = {"complete_rows": 300, "partial_rows": 2000, "target_rows": 5000, "partial_sites": 3, "features": 10}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", library.OTHERS)
def test_the_papers_method_and_the_baselines_give_their_recorded_numbers(method, design):
    assert_kept(library.estimated(DESIGNS[design], method), RECORDED[f"{method}: {design}"])


@pytest.mark.parametrize("design", DESIGNS)
def test_the_default_method_gives_its_recorded_numbers(design):
    assert_kept(library.estimated(DESIGNS[design], library.DEFAULT), RECORDED[f"{library.DEFAULT}: {design}"])


@pytest.mark.parametrize("name", library.SAGE_OPTIONS)
def test_sage_values_gives_its_recorded_numbers(name):
    assert_kept(library.scored(library.SAGE_OPTIONS[name]), RECORDED[f"sage_values: {name}"])


@pytest.mark.parametrize("design", ["I", "II", "III"])
def test_simulate_draws_its_recorded_rows(design):
    assert_kept(library.simulated(design), RECORDED[f"simulate: {design}"])


@pytest.mark.parametrize(
    ("function", "positional", "defaults"),
    [
        ("estimate", ["model", "complete", "partial", "target"], SCORING | FUSING),
        ("sage_values", ["model", "data"], SCORING | {"background": None}),
        ("simulate", ["design"], SIZES | {"design": "I", "seed": 0, "shift": "all", "misalignment": 0}),
    ],
)
def test_a_function_keeps_its_arguments_and_their_defaults(function, positional, defaults):
    signature = inspect.signature(getattr(fushap_lib, function))
    assert list(signature.bind_partial(*positional).arguments) == positional
    assert {name: signature.parameters[name].default for name in defaults} == defaults


def test_a_result_keeps_its_types_its_sentences_and_its_plot():
    result = fushap_lib.estimate(**DESIGNS["gaps, no screen"])
    assert isinstance(fushap_lib.simulate(), fushap_lib.Consortium)
    assert isinstance(result, fushap_lib.Result) and isinstance(result, fushap_lib.SageResult)
    assert result.method == library.DEFAULT
    assert (result.table.index.name, result.sites.index.name) == ("feature", "site")
    assert list(result.between_sites.index) == library.FEATURES
    assert result.notes and isinstance(result.notes, tuple) and isinstance(result.warnings, tuple)
    assert all(isinstance(text, str) for text in (*result.notes, *result.warnings, *result.sites["reason"]))
    assert "north" in str(result) and "<table" in result._repr_html_()
    axes = Figure().subplots()
    assert result.plot(ax=axes) is axes


@pytest.mark.parametrize(
    ("error", "fault"),
    [
        ("OptionError", {"method": "unknown"}),
        ("DataError", {"target": DESIGNS["clusters"]["target"].drop(columns="a")}),
        ("ModelError", {"model": object()}),
    ],
)
def test_a_refusal_keeps_its_type(error, fault):
    with pytest.raises(getattr(fushap_lib, error)) as refusal:
        fushap_lib.estimate(**DESIGNS["clusters"] | fault)
    assert isinstance(refusal.value, fushap_lib.FushapError) and isinstance(refusal.value, ValueError)
