import re
from dataclasses import replace

import pytest

from fushap_lib.registry import METHODS
from fushap_lib.result import Scoring
from tasks.report.methods import paragraph
from tests.tasks.report.samples import make_manifest, make_result


def text_of(result, excluded=(), **study):
    return paragraph(result, make_manifest(result, study=study, excluded=excluded)).text


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_described_and_cites_what_it_lists(method):
    result = make_result(method=method)
    methods = paragraph(result, make_manifest(result))
    assert f"method “{method}”, seed 0" in methods.text
    assert {int(n) for n in re.findall(r"\[(\d)\]", methods.text)} == set(
        range(1, len(methods.references) + 1)
    )
    assert ("control variates" in methods.text) == (method in ("orthogonal", "paper"))
    assert ("DEFUSE" in methods.text) == (method == "orthogonal")
    assert ("density ratio" in methods.text) == (method in ("paper", "weighted"))
    assert ("entropy balancing" in methods.text) == (method == "orthogonal")


def test_the_paragraph_gives_the_sizes_and_the_default_settings():
    text = text_of(make_result(left_out=["oslo"]), excluded=["bern"])
    for fact in (
        "300 rows from 1 complete site (with the outcome and all features",
        "6,874 rows from 2 partial sites (with the outcome and only some",
        "5,000 rows from 1 site, used without outcomes",
        "dropped a further 4 rows",
        "excluded a further 1 site",
        "512 of 5,000 background rows",
        "at level 0.001",
        "We included 1 of 2",
        "a weight per site and feature",
    ):
        assert fact in text


def test_rows_of_weight_zero_are_counted():
    result = make_result(with_weights=("leeds",))
    manifest = make_manifest(result, study={"weight": "w"})
    manifest.contracts["leeds"]["weightless_rows"] = 12
    assert "We dropped a further 12 rows of weight zero." in paragraph(result, manifest).text


def test_the_paragraph_follows_the_settings_of_the_study():
    result = make_result(
        method="paper", scoring=Scoring("coalitions", "squared_error", "conditional", 30, 30)
    )
    text = text_of(replace(result, align_on={"oslo": ("age",)}), coalitions=300, cluster="patient", seed=7)
    for fact in (
        "over 300 coalitions",
        "conditional distribution (30 background rows)",
        "at level 0.05 by a studentized permutation test (1,000 permutations)",
        "one weight per site",
        "chosen for each site",
        "clustered by patient",
        "seed 7",
    ):
        assert fact in text
    assert "not screened" in text_of(result, coalitions=300, screen=False)
