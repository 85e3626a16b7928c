import pytest

from benchmarks import speed


@pytest.mark.slow
def test_the_quick_race_scores_trees_exactly(tmp_path, data_folder):
    speed.main(["--quick", "--only", "peer", "--data", str(data_folder), "--results", str(tmp_path)])
    boosting, forest, _ = (tmp_path / "speed-peer-quick.md").read_text().splitlines()[2:]
    assert "| 0.00% |" in boosting
    assert "| 0.00% |" in forest
