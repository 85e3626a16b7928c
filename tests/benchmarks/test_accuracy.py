import argparse

import numpy as np

from benchmarks import accuracy, designs, runner, sampling, screening
from fushap_lib import sage_values


def test_an_interrupted_benchmark_computes_only_what_is_missing(tmp_path):
    (tmp_path / "toy.jsonl").write_text('{"seed": 0, "square": -1}\n{"seed": 1, "squ')
    arguments = argparse.Namespace(replications=None, quick=False, results=tmp_path, jobs=1)
    records = runner.replicate("toy", lambda seed: {"square": seed**2}, 3, arguments)
    assert [record["square"] for record in records] == [-1, 1, 4]
    assert runner.replicate("toy", None, 3, arguments) == records


def test_the_quadrature_for_the_binary_design_agrees_with_a_large_sample():
    design, rng = designs.DESIGNS["binary"], np.random.default_rng(0)
    rows = design.features(rng.multivariate_normal(np.zeros(10), designs.CORRELATION, 10_000))
    table = sage_values(
        design.model, rows.assign(y=design.outcome(rows, rng)), outcome="y", classes=[0, 1]
    ).table
    assert (np.abs(table["value"] - design.truth()) < 3.5 * table["std_error"]).all()


def test_the_quick_accuracy_benchmark_finds_fusion_ahead_on_real_data(tmp_path, data_folder):
    rows = accuracy.main(
        ["--quick", "--only", "NHANES, linear", "--data", str(data_folder), "--results", str(tmp_path)]
    )
    assert float(rows[0]["Single site's MSE over it"].split()[0]) > 1


def test_the_quick_screening_benchmark_catches_another_scale(tmp_path):
    rows = screening.main(["--quick", "--results", str(tmp_path)])
    assert [row["It is left out"] for row in rows[::2]] == ["0 ± 0", "1 ± 0"]


def test_the_quick_sampling_benchmark_censors_about_a_third(tmp_path):
    (row,) = sampling.main(["--quick", "--only", "competing", "--results", str(tmp_path)])
    assert 28 <= int(row["Censored"].removesuffix("%")) <= 38
