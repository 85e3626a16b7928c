import pytest

from benchmarks import classifiers, speed


@pytest.mark.slow
def test_the_quick_race_scores_trees_exactly(tmp_path, data_folder):
    speed.main(["--quick", "--only", "peer", "--data", str(data_folder), "--results", str(tmp_path)])
    boosting, forest, _ = (tmp_path / "speed-peer-quick.md").read_text().splitlines()[2:]
    assert "| 0.00% |" in boosting
    assert "| 0.00% |" in forest


@pytest.mark.slow
def test_a_checkout_beside_itself_gives_the_same_values(tmp_path, data_folder):
    folders = ["--data", str(data_folder), "--results", str(tmp_path)]
    classifiers.main([str(classifiers.HERE), "--quick", "--only", "released", *folders])
    lines = (tmp_path / "classifiers-released-quick.md").read_text().splitlines()[2:]
    assert [line.endswith("| 0.0e+00 |") for line in lines] == [True] * 3
