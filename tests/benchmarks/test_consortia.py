import numpy as np
import pandas as pd
import pytest

from benchmarks import consortia, population, training
from fushap_lib import sage_values

pytestmark = pytest.mark.slow


def test_a_simulated_site_s_truth_is_its_mean_score_on_the_common_background():
    rng, design = np.random.default_rng(1), consortia.SIMULATED["wrong filling"]
    sites = [consortia.simulated_site("wrong filling", k, 2 * n, rng) for k, n in enumerate(consortia.SIZES)]
    table = sage_values(design.model, sites[1], outcome="y", background=pd.concat(sites)).table
    truth = consortia.simulated("wrong filling", 0).by_site["site1"]
    assert ((table["value"] - truth) / table["std_error"]).abs().max() < 3.5


@pytest.mark.parametrize(
    ("benchmark", "only"),
    [(population, "Gaps: In the target, by a feature"), (training, "Alarms: boosting")],
)
def test_it_runs(benchmark, only, tmp_path):
    assert len(benchmark.main(["--quick", "--only", only, "--results", str(tmp_path)])) == 1
