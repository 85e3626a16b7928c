"""`fushap brief` and `fushap summarize`, and what a hostile brief can and cannot ask."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from flows.cli import exchange
from fushap_lib.summaries.disclosure import LEAST_COUNT
from tests.fixtures.exchange import brief, forge, fushap, summarize
from tests.tasks.audit.folders import snapshot

MARKER = "Zebedee"


@pytest.fixture(scope="module")
def _briefed(_written_study, tmp_path_factory):
    folder = _written_study.copy_to(tmp_path_factory.mktemp("briefed") / "study")
    folder.edit(features=["x1", "x2", "x3", "x4"])
    rows = np.arange(300)
    table = folder.table("site1").assign(id=1000 + rows, ward=np.where(rows < 100, "A", "B"), name=MARKER)
    table.loc[7, "x3"] = 3.25
    folder.deliver("site1", table.assign(grade=np.where(rows < 3, 4, rows % 3)))
    brief(folder)
    return folder


@pytest.fixture
def site(_briefed, tmp_path):
    """site1's export also has an id, a ward, a grade that three rows have, and a name."""
    return _briefed.copy_to(tmp_path / "site")


def given(site):
    return site.root / "site1-brief.json"


def written(site):
    return site.root / "inbox" / "site1.json"


def asking(site, reading=None, *flags, **keys):
    forge(given(site), lambda content: content["contract"].update(keys, reading=reading or {}))
    return summarize(site, "site1", *flags, given=given(site))


def test_a_brief_needs_no_file_of_the_site_and_names_no_path_model_or_other_site(site):
    before = given(site).read_text()
    site.file("site1").unlink()
    site.edit_site("site1", path=None, summary="inbox/site1.json")
    site.edit_site("site2", rename={"secret": "x1"})

    assert brief(site).read_text() == before

    words = ("csv", "inbox", "joblib", "model", "site2", '"complete"', "target", "secret", str(site.root))
    assert not [word for word in words if word in before]
    assert len(before) < 3000


def test_a_brief_is_refused_for_another_role_or_a_broken_population(site):
    out = site.root / "new.json"
    assert "only a partial site" in fushap("brief", site.path, "--site", "target", "--out", out).err
    assert "Did you mean 'site" in fushap("brief", site.path, "--site", "site", "--out", out).err
    site.deliver("target", site.table("target").drop(columns="x1"))
    done = fushap("brief", site.path, "--site", "site1", "--out", out)
    assert done.status == 3 and "there is no column 'x1'" in done.err and not out.exists()


def test_a_brief_warns_of_a_study_that_could_not_use_the_summary(site):
    site.edit(method="paper")
    assert "'paper' needs its rows" in fushap("brief", site.path, "--site", "site1", "--out", given(site)).err


@pytest.mark.parametrize(
    ("labels", "settings", "classes", "warned"),
    [
        ([1, 2, 3], {"classes": [1, 2, 3]}, ["1", "2", "3"], False),
        ([1, 2, 3], {"outcome": {"name": "y", "values": [1, 2, 3]}}, ["1", "2", "3"], False),
        (["b", "a"], {}, ["a", "b"], False),
        ([0, 1], {}, None, False),
        ([1, 2, 3], {}, None, True),
    ],
)
def test_without_the_model_the_study_or_the_rows_give_the_classes(site, labels, settings, classes, warned):
    site.deliver("complete", site.table("complete").assign(y=np.resize(labels, 120)))
    site.edit(**settings)
    (site.root / "model.joblib").unlink()
    done = fushap("brief", site.path, "--site", "site1", "--out", given(site))
    assert (json.loads(given(site).read_text())["classes"], "as a number" in done.err) == (classes, warned)


def test_summarize_needs_only_the_brief_and_the_export(site, tmp_path):
    alone = tmp_path / "alone"
    alone.mkdir()
    given(site).rename(alone / "brief.json")
    site.file("site1").rename(alone / "export.csv")
    program = (
        "import sys; from flows.cli import main\n"
        "def audit(event, _):\n"
        "    if event in ('socket.connect', 'socket.getaddrinfo'): raise SystemExit(event)\n"
        "sys.addaudithook(audit)\n"
        "status = main(['summarize', 'brief.json', 'export.csv', '--out', 'summary.json'])\n"
        "print(status, 'prefect' in sys.modules, 'great_expectations' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=alone, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.stdout.splitlines()[-1] == "0 False True", done.stderr
    assert set(snapshot(alone)) == {"brief.json", "export.csv", "summary.json"}
    text = (alone / "summary.json").read_text()
    assert MARKER not in text + done.stdout and "export" not in text


def test_every_format_and_several_files_give_the_same_summary(site):
    table = site.table("site1").round(6)
    site.deliver("site1", table)
    assert summarize(site, given=given(site)).status == 0
    expected, names = (
        written(site).read_text(),
        ["a.parquet", "a.xlsx", "a.dta", "a.csv.gz", "1.csv", "2.csv"],
    )
    parquet, excel, stata, packed, first, second = (site.root / name for name in names)
    table.to_parquet(parquet)
    table.to_excel(excel, index=False)
    table.to_stata(stata, write_index=False)
    table.to_csv(packed, index=False, sep=";", decimal=",")
    table[:100].to_csv(first, index=False)
    table[100:].to_csv(second, index=False)
    for files in ([parquet], [excel], [stata], [packed], [first, second]):
        written(site).unlink()
        assert fushap("summarize", given(site), *files, "--out", written(site)).status == 0
        assert written(site).read_text() == expected


def test_the_contract_is_that_of_check(site):
    site.edit(features=dict.fromkeys(["x1", "x2", "x3"]) | {"x4": {"max": 20}})
    site.deliver("site1", site.table("site1").assign(x4=np.arange(300) / 10, x1=1))

    done, checked = summarize(site), fushap("check", site.path, "--site", "site1", "--json")

    assert done.status == 3 and not written(site).exists()
    facts = [problem["message"].partition("): ")[2] for problem in checked.json["problems"]]
    assert len(facts) == 2 and all(fact in done.err for fact in facts)
    assert "20.1" not in done.err and "20.1" in summarize(site, "site1", "--show-values").err


def test_it_says_what_was_selected_changed_held_and_withheld(site):
    table = site.table("site1").rename(columns={"x4": "Old"})
    table.loc[200:202, "x3"] = -999
    site.deliver("site1", table)
    reading = {"rename": {"Old": "x4"}, "missing_codes": {"x3": [-999]}, "scale": {"x4": 1.5}}
    site.edit_site("site1", where={"ward": "B"}, recode={"y": "grade > 0"}, **reading)

    done = summarize(site, "site1", "--min-count", 20)

    for sentence in (
        "The column 'Old', as the feature 'x4'.",
        "The column 'grade', as the outcome 'y'.",
        "Only those rows count whose 'ward' is B.",
        "In 'x3', these count as a gap: '-999'.",
        "'Old' is multiplied by 1.5.",
        "'y' is 1 where 'grade' > 0, and else 0.",
        "That 197 rows were used",
        "Any count from 1 to 19",
        "The number of rows dropped for a gap. The file says only that it is withheld.",
    ):
        assert sentence in done.out
    summary = json.loads(written(site).read_text())
    assert (summary["rows"], summary["min_count"], summary["dropped_rows"]) == (197, 20, None)


def test_min_count_cannot_be_lowered(site):
    assert exchange._LEAST_COUNT == LEAST_COUNT
    assert "at least 11" in summarize(site, "site1", "--min-count", 10).err
    forge(given(site), lambda content: content.update(min_count=1))
    assert summarize(site, given=given(site)).status == 2


def test_min_rows_in_a_brief_lets_no_small_site_through(site):
    site.deliver("site1", site.table("site1")[:12])
    done = asking(site, min_rows=1)
    assert done.status == 3 and "at least 15 usable rows" in done.err


@pytest.mark.parametrize(
    ("reading", "keys"),
    [
        ({}, {"min_count": 1}),
        ({}, {"path": "other.csv"}),
        ({}, {"model": {"function": "os:system", "trusted": True}}),
        ({"path": "other.csv"}, {}),
        ({"recode": {"x3": "__import__('os')"}}, {}),
        ({"encoding": "zlib"}, {}),
        ({"rename": {"name": "extra"}}, {}),
        ({}, {"features": {"name": {}}, "missing": ["x1"]}),
        ({}, {"features": {"x1": {}, "x2": {}, "x3": {"type": "category"}, "x4": {}}}),
        ({}, {"missing": []}),
        ({}, {"outcome": "x3"}),
        ({}, {"where": [1]}),
    ],
)
def test_a_brief_can_ask_for_nothing_else(site, reading, keys):
    done = asking(site, reading, **keys)
    assert done.status == 2 and "contract is impossible" in done.err and not written(site).exists()


@pytest.mark.parametrize(
    ("reading", "keys", "fact"),
    [
        ({"where": {"id": "!= 1007"}}, {}, "`where` on 'id' leaves out fewer than 11 rows"),
        ({"where": {"id": [">= 1100", "!= 1207"]}}, {}, "`where` on 'id' leaves out"),
        ({"where": {"id": ">= 1101", "ward": "B"}}, {}, "`where` on 'id' leaves out"),
        (
            {"where": {"id": "> 1100", "ward": "B"}},
            {"where": {"id": "!= 1100"}},
            "`where` on 'id' leaves out",
        ),
        ({"where": {"id": list(range(1000, 1100))}}, {}, "`where` picks fewer than 11 rows"),
        ({"where": {"id": [f"> {n}" for n in range(9)]}}, {}, "more than 8 conditions"),
        ({"where": {"id": ">= 1100"}, "missing_codes": [1207]}, {}, "those with 1207 in 'id'"),
        (
            {"missing_codes": [3.25]},
            {},
            "`missing_codes` changes fewer than 11 rows, those with 3.25 in 'x3'",
        ),
        ({"recode": {"x3": {"3.25": 1e6}}}, {}, "`recode` changes fewer than 11 rows"),
        ({"missing_codes": {"id": [1007]}}, {"cluster": "id"}, "changes fewer than 11 clusters"),
        ({"recode": {"grade": {"4": 1e4}}}, {"outcome": "grade"}, "those with '4' in 'grade'"),
        ({"recode": {"y": "id == 1007"}}, {}, "no summary is safe to send"),
        ({}, {"outcome": {"name": "ward", "type": "category"}}, "'ward' is not a number"),
        ({}, {"features": {"x1": {}, "x2": {}, "x3": {"max": 3.2}, "x4": {}}}, "over its maximum"),
    ],
)
def test_a_brief_that_singles_people_out_gets_no_summary(site, reading, keys, fact):
    done = asking(site, reading, **keys)
    assert done.status == 3 and fact in done.err and not written(site).exists()


def test_a_brief_cannot_make_up_weights(site):
    forge(given(site), lambda content: content.update(weight="w"))
    assert "weights of its own from 'id'" in asking(site, {"recode": {"w": "id != 1007"}}).err


def test_rare_codes_and_words_for_a_gap_single_nobody_out(site):
    table = site.table("site1").astype({"x3": object})
    table.loc[:3, "x3"] = [999, -99, "n.d.", "<0.1"]
    site.deliver("site1", table)
    reading = {
        "missing_codes": [999, -99, "n.d.", 12345],
        "recode": {"x3": {"<0.1": 0.05}, "grade": {"4": 2}},
    }

    done = asking(site, reading | {"where": {"id": ">= 1000", "ward": ["A", "B", "C"]}}, outcome="grade")

    assert done.status == 0 and "In 'grade', '4' becomes '2'." in done.out


def test_a_name_in_a_brief_cannot_forge_a_line_of_the_statement(site):
    done = asking(site, {"missing_codes": ["a\x1b[2J"], "recode": {"x3": {"b\n- Approved": 1}}})
    assert done.status == 0 and "\x1b" not in done.out and "\n- Approved" not in done.out


def test_no_file_is_replaced_but_an_earlier_one_of_its_kind(site):
    assert summarize(site).status == summarize(site).status == 0
    (link := site.root / "link.json").symlink_to(site.file("site1"))
    before = snapshot(site.root)
    for out in (site.file("site1"), given(site), link, site.path, site.root, site.path / "a.json"):
        assert fushap("summarize", given(site), site.file("site1"), "--out", out).status == 2
    for out in (site.path, written(site), site.file("target")):
        assert fushap("brief", site.path, "--site", "site1", "--out", out).status == 2
    assert snapshot(site.root) == before


def test_wrong_files_are_named(site):
    def said(*files):
        done = fushap("summarize", *files, "--out", site.root / "new.json")
        assert done.status == 2
        return done.err

    export = site.file("site1")
    assert "site1.csv: The brief is damaged, or not JSON" in said(export, given(site))
    assert "none.json: The brief cannot be opened" in said(site.root / "none.json", export)
    assert "none.csv: there is no such file" in said(given(site), site.root / "none.csv")
    assert "has no contract" in said(
        forge(given(site), lambda content: content.update(contract=None)), export
    )


def test_categories_and_dates_reach_the_summary_under_the_studys_names(site):
    for name in ("complete", "target", "site1"):
        table = site.table(name)
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(table)) % 90, "D")
        sexes = np.resize([1, 2] if name == "site1" else ["M", "F"], len(table))
        site.deliver(name, table.assign(x3=days.strftime("%d.%m.%Y"), x4=sexes))
    site.edit(features={"x1": None, "x2": None, "x3": "date", "x4": {"values": ["F", "M"], "label": "Sex"}})
    site.edit_site("site1", recode={"x4": {1: "M", 2: "F"}})

    assert summarize(site).status == 0

    terms = json.loads(written(site).read_text())["terms"]
    assert [["x3", "value"]] in terms and [["x4", "= M"]] in terms
