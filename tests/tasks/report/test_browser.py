"""The pages in real Chromium: the one that FUSHAP_CHROMIUM names, or else the one on the PATH."""

import json
import os
import shutil
import subprocess
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn.linear_model import LinearRegression

from tasks.report.pages import write_failure_page
from tests.tasks.report.samples import ODD_NAMES, make_manifest, make_report, make_result

pytestmark = pytest.mark.slow

PHONE, DESKTOP = 360, 1200
# The height in pixels at which each visible label of a chart is drawn.
LABEL_SIZES = """[...document.querySelectorAll('svg text')].filter(t => t.checkVisibility()).map(text => {
    const scale = text.getScreenCTM();
    return parseFloat(getComputedStyle(text).fontSize) * Math.hypot(scale.a, scale.b);
})"""
CLIPPED_LABELS = """[...document.querySelectorAll('svg text')].filter(text => {
    const inner = text.getBoundingClientRect(), outer = text.ownerSVGElement.getBoundingClientRect();
    return inner.left < outer.left - 1 || inner.right > outer.right + 1 || inner.top < outer.top - 1;
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    names = [os.environ.get("FUSHAP_CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("put chromium on the PATH, or name it in FUSHAP_CHROMIUM")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])
        yield chromium
        chromium.close()


@contextmanager
def opened(browser, directory, width=DESKTOP):
    """The page, which must ask for nothing, log nothing and raise nothing."""
    address = (directory / "report.html").as_uri()
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    requests, noise = [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happening: noise.append(happening))
    page.goto(address)
    yield page
    page.close()
    assert requests == [address]
    assert noise == []


def unfold(page):
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")


def odd_result():
    values = {name: 0.01 * index for index, name in enumerate(ODD_NAMES)}
    return make_result(values, ODD_NAMES, left_out=ODD_NAMES[:2], warnings=ODD_NAMES, notes=ODD_NAMES)


def assert_fits(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(CLIPPED_LABELS) == []
    assert min(page.evaluate(LABEL_SIZES)) >= 8.5


@pytest.mark.parametrize("scale", [1, 1e-7, 1e6])
def test_the_pages_numbers_equal_attributions_csv(browser, publish, scale):
    values = {"a": 0.0613456 * scale, "b": -0.0123456 * scale, "c": 0.5 * scale}
    directory = publish(make_result(values, error=0.001 * scale))
    table = pd.read_csv(directory / "attributions.csv", index_col="feature")
    with opened(browser, directory) as page:
        rows = page.locator("#attribution-table tbody tr").all()
        assert [row.locator("th").inner_text() for row in rows] == ["c", "a", "b"]
        for row in rows:
            expected = table.loc[row.locator("th").inner_text()]
            numbers = list(expected[["value", "ci_low", "ci_high", "std_error"]])
            cells = row.locator("data").all()
            assert [float(cell.get_attribute("value")) for cell in cells] == numbers
            shown = [float(cell.inner_text()) for cell in cells]
            assert shown == pytest.approx(numbers, rel=5e-3, abs=0.05 * expected["std_error"])
            assert int(row.locator("td").nth(-2).inner_text()) == expected["rank"]


def test_names_stay_text(browser, publish):
    title = "<img src=x onerror=alert(1)> $x$ é"
    directory = publish(odd_result(), publish(make_result()), name=title, excluded=["<i>gone"])
    spelled = [name.replace("\x1b", r"\x1b") for name in ODD_NAMES]
    with opened(browser, directory) as page:
        assert page.locator("h1").inner_text() == title
        assert page.locator("#attribution-table tbody th").all_inner_texts() == spelled[::-1]
        assert page.locator("script, img, iframe, [onerror]").count() == 0
        assert "<i>gone" in page.locator("#excluded").inner_text()
        ids = page.evaluate("[...document.querySelectorAll('[id]')].map(element => element.id)")
        assert len(ids) == len(set(ids))
        links = page.evaluate("[...document.links].map(link => link.getAttribute('href'))")
        assert {link.removeprefix("#") for link in links} <= set(ids)


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_long_names_fit_the_screen(browser, publish, width):
    directory = publish(odd_result(), name="W" * 80, study={"outcome": "long_" * 20})
    with opened(browser, directory, width) as page:
        unfold(page)
        assert_fits(page, width)


def test_a_hundred_features_and_sites_stay_short_and_legible(browser, publish):
    values = {f"feature {index}": 0.1 / (1 + index) for index in range(100)}
    directory = publish(make_result(values, [f"hospital {index}" for index in range(98)]))
    for width in (PHONE, DESKTOP):
        with opened(browser, directory, width) as page:
            assert page.evaluate("document.documentElement.scrollHeight") < 10 * 800
            unfold(page)
            assert_fits(page, width)
            assert page.locator("#attribution-table tbody tr").count() == 100
            assert page.locator(".sites tbody").count() == 100


def test_what_is_folded_on_screen_is_printed(browser, publish):
    with opened(browser, publish(make_result())) as page:
        visible = "[...document.querySelectorAll('details table')].map(table => table.checkVisibility())"
        assert set(page.evaluate(visible)) == {False}
        page.emulate_media(media="print")
        assert set(page.evaluate(visible)) == {True}


def test_a_phone_shows_each_share_without_scrolling_or_breaking_a_name(browser, publish):
    values = {"WindGustSpeed": 0.0612, "Systolic blood pressure": 0.0305, "Humidity3pm": -0.0012}
    with opened(browser, publish(make_result(values, error=0.0001)), PHONE) as page:
        boxes = [cell.bounding_box() for cell in page.locator("#attribution-table td:visible").all()]
        assert len(boxes) == 9
        assert max(box["x"] + box["width"] for box in boxes) <= PHONE
        names = page.locator("#attribution-table tbody th").all()
        assert max(name.bounding_box()["height"] for name in names) < 30


def test_the_checks_that_49_sites_passed_are_tallied_in_print_and_a_failure_is_listed(browser, publish):
    result = make_result(partial=[f"station {index}" for index in range(46)])
    with opened(browser, publish(result, excluded=["bern"])) as page:
        unfold(page)
        assert page.locator("table.checks:visible").count() == 49
        page.emulate_media(media="print")
        assert page.locator("details.site summary:visible").count() == 49
        assert page.locator("table.checks:visible").count() == 1


def test_a_failed_runs_page_fits_a_phone(browser, tmp_path):
    reports = {site: make_report(site, broken=True, columns=ODD_NAMES) for site in ODD_NAMES}
    write_failure_page(tmp_path, make_manifest(contracts=reports))
    with opened(browser, tmp_path, PHONE) as page:
        unfold(page)
        assert page.locator(".mend").count() == len(ODD_NAMES)
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE


def write_odd_study(folder, features, sites):
    """A study in which every name is awkward. The second site lacks the first feature."""
    rng = np.random.default_rng(0)
    declared = {}
    for index, (site, role) in enumerate(zip(sites, ["complete", "partial", "target"], strict=True)):
        table = pd.DataFrame(rng.normal(size=(200, len(features))), columns=features)
        table["<i>y"] = table @ np.arange(1, 1 + len(features)) + rng.normal(size=200)
        missing = features[:1] if role == "partial" else []
        table.drop(columns=missing).to_csv(folder / f"{index}.csv", index=False)
        declared[site] = {"role": role, "path": f"{index}.csv", "missing": missing}
    joblib.dump(LinearRegression().fit(table[features], table["<i>y"]), folder / "model.joblib")
    model = {"path": "model.joblib", "trusted": True}
    study = {"name": "=é/<b>{x}", "outcome": "<i>y", "model": model, "features": features, "sites": declared}
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False), encoding="utf-8")


def test_odd_names_stay_text_through_a_real_run_and_a_failed_one(browser, tmp_path):
    features, sites = ODD_NAMES[:6], ["../<b>Zürich", "[red] =a/b", "$x$ {0}"]
    write_odd_study(tmp_path, features, sites)

    def run(status):
        command = [
            Path(sysconfig.get_path("scripts")) / "fushap",
            "run",
            "study.yaml",
            "--out",
            "out",
            "--json",
        ]
        variables = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
        variables["PREFECT_HOME"] = str(tmp_path / "prefect")
        done = subprocess.run(
            command, cwd=tmp_path, env=variables, capture_output=True, text=True, check=False
        )
        assert done.returncode == status, done.stderr
        assert f"validate ({sites[1]})" in done.stderr
        return tmp_path / json.loads(done.stdout)["directory"]

    directory = run(status=0)
    table = pd.read_csv(directory / "attributions.csv").sort_values("rank")
    with opened(browser, directory) as page:
        assert page.locator("h1").inner_text() == "=é/<b>{x}"
        assert page.locator("#attribution-table tbody th").all_inner_texts() == features[::-1]
        cells = page.locator("#attribution-table td.range > data").all()
        assert [float(cell.get_attribute("value")) for cell in cells] == list(table["value"])
    assert not [
        path for path in tmp_path.rglob("*") if any(part in path.name for part in ("Zürich", "[red]"))
    ]

    shutil.copy(tmp_path / "0.csv", tmp_path / "1.csv")
    with opened(browser, run(status=3)) as page:
        assert page.locator(".mend h3").inner_text() == f"{sites[1]}: 1 thing to mend"
        assert f"'{features[0]}' is declared missing" in page.locator(".mend li").inner_text()
