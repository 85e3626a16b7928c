import subprocess
import sys
from dataclasses import fields

import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from fushap_lib import display
from fushap_lib.result import SageResult
from tests.tasks.report.samples import ODD_NAMES, make_result


def test_text_lists_the_largest_attribution_first_then_sites_and_warnings():
    text = repr(make_result(left_out=["oslo"], warnings=("Take care.",)))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert "reduce log loss by 0.1313" in lines[0]
    assert lines[3] == "1 age 0.0613 0.0010 0.0593 to 0.0633"
    assert "oslo partial 3,437 2,980 left out. Its results disagree with the complete site's" in lines
    assert lines[-1] == "Warning: Take care."


def test_a_result_without_sites_has_one_table():
    fused = make_result()
    result = SageResult(**{field.name: getattr(fused, field.name) for field in fields(SageResult)})
    assert result._repr_html_().count("<table>") == 1
    assert "leeds" not in repr(result)


def test_a_notebook_shows_names_as_text():
    html = make_result(dict.fromkeys(ODD_NAMES, 0.1), ODD_NAMES, warnings=ODD_NAMES)._repr_html_()
    assert html.count("&lt;b&gt;bold&lt;/b&gt;") == 3
    assert "<script" not in html
    assert "\x1b" not in html
    assert "mathjax_ignore" in html


def test_plot_draws_each_value_and_interval_on_the_axes_given():
    ax = Figure().subplots()
    assert make_result({"$x$": 1.0, r"$\frac$": 3.0}, error=0.5).plot(ax) is ax
    ax.figure.draw_without_rendering()  # mathtext would choke on the second name
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"$\frac$", "$x$"]
    assert ax.yaxis_inverted()
    assert ax.lines[0].get_xydata().tolist() == [[3, 0], [1, 1]]
    assert ax.collections[0].get_segments()[1][:, 0] == pytest.approx([1 - 0.98, 1 + 0.98], abs=1e-3)


def test_plot_makes_a_figure_when_given_none():
    ax = make_result().plot()
    assert ax.get_xlabel() == "Reduction in log loss"
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.0312345, 0.004, "0.0312"),
        (1234.567, 25.0, "1235"),
        (1.23456789, 1e-12, "1.23457"),
        (0.123456, 5.0, "0.123"),
        (1.23456e-7, 1e-9, "1.235e-07"),
        (0.0, 0.0, "0.000"),
        (2.0, None, "2.000"),
        (float("nan"), None, "n/a"),
    ],
)
def test_numbers_are_as_precise_as_their_errors(value, error, shown):
    assert display.number_format([{"value": value, "std_error": error}])(value) == shown


def test_a_value_that_rounds_to_zero_has_no_sign():
    assert display.number_format([{"value": 1.0, "std_error": 0.1}])(-1e-9) == "0.00"


def test_control_characters_are_spelled_out_and_other_text_is_kept():
    assert display.plain("a\x1b[2J\n\u202e\ud800") == r"a\x1b[2J\n\u202e\ud800"
    assert display.plain("Zürich [red] 北京") == "Zürich [red] 北京"


@pytest.mark.parametrize("lines", [1, 2])
def test_long_names_that_differ_at_their_end_stay_apart(lines):
    first, second = (display.short_label(f"{'long ' * 20}{k}", 20, lines=lines) for k in (1, 2))
    assert first != second
    assert [len(line) <= 20 for line in first.split("\n")] == [True] * lines


def test_wide_letters_keep_columns_straight():
    assert display.aligned([["北京", "1"], ["abc", "22"]], right=[1]) == "北京   1\nabc   22"


def test_importing_loads_neither_matplotlib_nor_pandas():
    code = "import sys, fushap_lib.display; sys.exit(bool({'matplotlib', 'pandas'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
