import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import pytest

from tasks.report.figures import draw_charts, for_page
from tests.tasks.report.samples import ODD_NAMES, make_result


def labels(svg):
    return [text.text for text in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def crosses(svg):
    group = ElementTree.fromstring(svg).find(".//*[@id='LineCollection_1']")
    return len(group) // 2


@pytest.mark.filterwarnings("error")
def test_names_stay_text_in_every_chart():
    short = [name for name in ODD_NAMES if len(name) < 20]
    charts = draw_charts(make_result(dict.fromkeys(ODD_NAMES, 0.1), ODD_NAMES), "$y$")
    for chart in charts.values():
        assert {name.replace("\x1b", r"\x1b") for name in short} <= set(labels(chart.whole))
    assert "$y$ (outcome)" in labels(charts["missing_blocks"].whole)


def test_the_map_crosses_each_missing_block_and_the_targets_outcome():
    assert crosses(draw_charts(make_result(), "died")["missing_blocks"].whole) == 2 + 2 + 1


def test_long_charts_are_cut_into_panels_and_alike_sites_share_a_line():
    values = {f"f{index}": 1 / (1 + index) for index in range(32)}
    charts = draw_charts(make_result(values, [f"s{index}" for index in range(33)]), "died")
    for panels in (charts["fusion"].panels, charts["fusion"].narrow_panels):
        assert len(panels) == 2
        assert [text for svg in panels for text in labels(svg) if text in values] == list(values)
    blocks = charts["missing_blocks"]
    assert {"s0 and 10 more (partial)", "f6 and 25 more"} <= set(labels(blocks.panels[0]))
    assert crosses(blocks.whole) == 2 * 33 + 1


def test_charts_are_the_same_on_any_thread_and_under_any_settings_of_the_user():
    result = make_result()
    expected = draw_charts(result, "died")
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}), ThreadPoolExecutor(2) as threads:
        assert list(threads.map(draw_charts, [result] * 2, ["died"] * 2)) == [expected] * 2
        assert matplotlib.rcParams["font.size"] == 30


def test_a_chart_in_a_page_has_its_own_ids_and_unchanged_names():
    svg = draw_charts(make_result({' id="a" url(#b)': 1.0, "c": 2.0}), "died")["attributions"].whole
    element = for_page(svg, "one")
    assert '> id="a" url(#b)<' in element
    assert all(name.startswith("one-") for name in re.findall(r'<[^>]* id="([^"]*)"', element))
    assert "http" not in element


def test_drawing_does_not_load_pyplot():
    code = "import sys, tasks.report.figures; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
