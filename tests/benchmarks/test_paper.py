import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from benchmarks.paper import (
    beijing,
    causes,
    experiment1,
    experiment2,
    experiment3,
    experiment4,
    nhanes,
    records,
)
from benchmarks.paper.shared_steps import Study
from fushap_lib import estimate, simulate
from fushap_lib.options import Options
from fushap_lib.registry import METHODS

pytestmark = pytest.mark.slow


@pytest.fixture
def quick(tmp_path, capsys):
    """Run a benchmark's quick mode, and give its tables with each cell's first number."""

    def run(benchmark, *flags):
        benchmark.main(["--quick", "--results", str(tmp_path), *map(str, flags)])
        blocks = [block for block in capsys.readouterr().out.split("\n\n") if block.startswith("|")]
        texts = [re.sub(r" ± [^|]*| *(\|) *", r"\1", block) for block in blocks]
        return [pd.read_csv(io.StringIO(text), sep="|", skiprows=[1], index_col=1) for text in texts]

    return run


def test_shared_steps_give_what_estimate_gives_whatever_was_computed_before():
    sizes = records.QUICK_SIZES | {"features": 6, "partial_sites": 2}
    changes = [{}, {"design": "II"}, {"misalignment": 3}, {"complete_rows": 60}, {"target_rows": 80}]
    for change in changes:
        consortium = simulate(**sizes | change)
        study, sites = Study(consortium), (consortium.complete, consortium.partial, consortium.target)
        for method in ["orthogonal", "paper", "impute_mean"] if change else METHODS:
            options = {"method": method, "screen": "misalignment" not in change}
            expected = estimate(consortium.model, *sites, outcome="y", **options).table["value"]
            np.testing.assert_array_equal(
                study.fit(Options(**options)).values, expected, f"{change} {method}"
            )


def test_experiment_1_tries_every_method_and_resumes_by_group(quick, tmp_path, monkeypatch):
    assert quick(experiment1, "--only", "orthogonal") == []
    assert [file.name for file in tmp_path.iterdir()] == ["paper-experiment1-orthogonal-quick.jsonl"]
    tables = quick(experiment1)
    assert len(tables) == 3
    for table in tables:
        assert set(table.index) == {*METHODS, "oracle"}
        np.testing.assert_allclose(table["MSE"], table["bias²"] + table["variance"], rtol=0.01)
    # Complete case scores 0 for the six features that some site lacks, whose true values are β².
    assert tables[0].loc["complete_case", "MSE"] == pytest.approx(
        np.sum(np.linspace(0.5, 1, 6) ** 4), rel=0.05
    )

    monkeypatch.setattr(
        experiment1, "simulate", lambda design: simulate(design)
    )  # a replication needs a seed
    pd.testing.assert_frame_equal(quick(experiment1)[0], tables[0])


def test_experiment_2_draws_its_sweeps(quick, tmp_path):
    tables = quick(experiment2)
    assert len(tables) == 3
    for table in tables:
        assert table.loc[["rows per partial site", "partial sites"], "single_site"].nunique() == 1
        assert table.loc["complete rows", "single_site"].nunique() == 2
        assert table.loc["partial sites", "orthogonal"].nunique() == 2
    assert ElementTree.parse(tmp_path / "paper-experiment2-quick.svg").getroot().tag.endswith("svg")


def test_experiment_3_sees_the_misaligned_site(quick, tmp_path):
    paper, orthogonal = quick(experiment3)
    assert paper["fourth rejected, %"].to_dict() == {0: 0, 3: 100}
    assert orthogonal["fourth warned of, %"].to_dict() == {0: 0, 3: 100}
    assert (tmp_path / "paper-experiment3-quick.svg").exists()


def test_experiment_4_gives_a_ratio_for_each_method(quick):
    [table] = quick(experiment4)
    assert (table[["impute_mean", "paper", "orthogonal"]] > 0).all(axis=None)


@pytest.mark.parametrize(("benchmark", "methods"), [(beijing, 7), (nhanes, 5)])
def test_an_application_compares_the_methods_on_four_models(quick, data_folder, benchmark, methods):
    tables = quick(benchmark, "--data", data_folder)
    assert [len(table) for table in tables] == [methods] * 4
    for table in tables:
        # A reference on another scale, or in another order, would be hundreds of thousandths away.
        assert table.loc[["paper", "orthogonal"], "MSE"].min() < 40
        assert table.loc["per_site", "MSE"] == table.loc["impute_mean", "MSE"]


def test_each_variant_changes_only_the_methods_that_it_should(quick, data_folder):
    model_1, _, expected, stations, references, _ = quick(causes, "--data", data_folder)
    for table in (model_1, stations):
        same = table[["single_site", "weighted"]] == table.loc["as built", ["single_site", "weighted"]]
        assert same.loc["no screen"].all()
        assert same.loc["smooth weights"].tolist() == [True, False]
        assert not same.loc["30 rows for all coalitions"].any()
    assert references.loc["paper", "target's rows"] == stations.loc["as built", "paper"]
    assert expected.loc["I", "variance"] == pytest.approx(0.088, rel=0.25)
