"""Events and censored rows by site, and the counts among them that are too small to show."""

import re
from itertools import product

import pandas as pd

from tasks.report.disclosure import shown_counts
from tests.tasks.report.kinds import TIMED, page_of
from tests.tasks.report.reading import section
from tests.tasks.report.samples import make_result

COLUMNS = ["events", "competing", "censored", "at_risk"]


def published(publish, leeds, turin, **fields):
    counts = pd.DataFrame([leeds, turin], pd.Index(["leeds", "turin"], name="site"), COLUMNS, dtype="Int64")
    return publish(make_result(partial=["turin"], follow_up=counts, **fields), study={"outcome": TIMED})


def test_the_page_and_a_file_give_each_sites_counts_and_the_methods_their_totals(publish):
    directory = published(publish, [40, 0, 60, 200], [437, 0, 1000, 2000])
    assert "Still at risk leeds 40 60 200 turin 437 1,000 2,000" in section(directory, "follow-up")
    assert "withheld" not in section(directory, "follow-up")
    totals = "of the 3,737 rows with follow-up, 477 had had the event, and 1,060 had been censored."
    assert totals in section(directory, "methods")
    table = pd.read_csv(directory / "follow_up.csv", index_col="site")
    assert table.loc["turin"].to_dict() == {"events": 437, "competing": 0, "censored": 1000, "at_risk": 2000}


def test_a_real_run_counts_the_rows_that_were_made_censored_or_competing():
    text = page_of("competing").section("follow-up")
    assert re.search(r"complete \d+ 12 15 \d+ north \d+ 12 25 \d+ south \d+ 12 25 \d+", text)


def test_a_small_count_is_in_no_table_and_no_total(publish):
    directory = published(publish, [7, 0, 93, 200], [437, 0, 1000, 2000])
    assert "leeds withheld withheld 200 turin 437" in section(directory, "follow-up")
    assert "had had the event" not in section(directory, "methods")
    assert "leeds,,0,,200" in (directory / "follow_up.csv").read_text()


def test_a_site_that_sent_a_summary_is_named_and_may_withhold_its_counts(publish):
    directory = published(publish, [100, 0, 0, 200], [None] * 4, summaries=("turin",))
    assert "leeds 100 0 200 turin withheld withheld withheld" in section(directory, "follow-up")
    assert "turin partial (sent a summary)" in section(directory, "sites")
    assert "1 partial site sent a summary" in section(directory, "methods")
    assert "allowed for censoring" in section(directory, "methods")


def test_no_small_count_is_shown_or_follows_by_subtraction():
    for counts in product([0, 1, 10, 11, 500], repeat=4):
        shown, rows = shown_counts(pd.Series(counts, COLUMNS), sum(counts)), sum(counts)
        if rows < 11:
            assert shown.isna().all()
        elif any(0 < count < 11 for count in counts):
            assert not shown.between(1, 10).any()
            assert shown.isna().sum() >= 2 and rows - shown.sum() >= 11
        else:
            assert shown.tolist() == list(counts)
