import numpy as np
import pytest

from fushap_lib import OptionError, sage_values, simulate


@pytest.mark.parametrize("design", ["I", "II", "III"])
def test_the_true_values_are_those_of_a_large_sample(design):
    study = simulate(design, complete_rows=40_000, partial_sites=0, shift="none")
    table = sage_values(study.model, study.complete, outcome="y", background=study.complete).table
    assert ((table["value"] - study.truth).abs() <= 3.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.02


def test_sites_have_the_papers_sizes_blocks_and_shifts():
    study = simulate("I", shift="recorded")
    assert (len(study.complete), len(study.target)) == (300, 5000)
    assert "y" not in study.target
    assert [list(block) for block in study.hidden.values()] == [["x1", "x2"], ["x3", "x4"], ["x5", "x6"]]
    recorded, hidden = study.partial["site2"].drop(columns="y").to_numpy(), study.hidden["site2"].to_numpy()
    assert recorded.shape == (2000, 8)
    np.testing.assert_allclose(
        [recorded.mean(), recorded.std(), hidden.mean(), hidden.std()], [0.2, 1.1, 0, 1], atol=0.04
    )


def test_misalignment_changes_the_last_sites_coefficients_on_its_missing_block():
    sound, spoiled = (simulate(partial_sites=4, misalignment=delta) for delta in (0, 2))
    np.testing.assert_allclose(
        spoiled.partial["site4"]["y"] - sound.partial["site4"]["y"], 2 * sound.hidden["site4"].sum(axis=1)
    )
    assert spoiled.partial["site3"].equals(sound.partial["site3"])


def test_an_unknown_design_is_refused():
    with pytest.raises(OptionError, match="I, II or III"):
        simulate("IV")
