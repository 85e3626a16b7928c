"""One person or day is one cluster, in every spelling."""

from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

from data_contracts.checks.validation import validate_site
from data_contracts.study import load_study
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.data_contracts.helpers import (
    FORMS,
    csv,
    deliver,
    kept,
    patients,
    refusal,
    statistical,
    workbook,
    write,
    write_study,
)

STUDY = {"cluster": "id"}
DAYS = pd.date_range("2024-01-06", periods=30, freq="5D").repeat(2)
ISO = list(DAYS.strftime("%Y-%m-%d"))


def labels(folder, ids, form=csv, **site):
    return kept(deliver(folder, form(patients(len(ids)).assign(id=ids)), study=STUDY, **site))["id"].tolist()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (["007", "012"], [7, 12]),
        (["ab-01", "Ab-2"], ["AB-1", "aB-002"]),
        (["7.000000", "1234567890123456789.0"], ["'7", "1234567890123456789"]),
        (["1,50", "2,25"], [1.5, 2.25]),
        (["1.2345678901E11", "1.23456789012E11"], [123456789010, 123456789012]),
        ([f"{{{UUID(int=3**n)}}}".upper() for n in (70, 80)], [UUID(int=3**n).hex for n in (70, 80)]),
        (["Sat Jan 06 10:30:00 CET 2024", "6-JAN-24 1.30.00 PM"], ["20240106T093000Z", "2024-01-06 13:30"]),
        (["6-Mär-24", "1er août 2024"], ["6 de marzo de 2024", "August 1st, 2024"]),
        (["1e+05", "1,234,567"], [100000, 1234567]),
        (["2024-01-06T10:30:00Z", "2024-01-06 12:30:00+01:00"], ["1/6/2024 10:30 AM", "06JAN2024:11:30:00"]),
    ],
)
def test_two_spellings_give_the_same_labels(tmp_path, one, other):
    first = labels(tmp_path, one)
    assert (first, len(set(first))) == (labels(tmp_path, other, day_first=False), 2)


def test_long_numbers_keep_their_digits_in_parquet(tmp_path):
    ids = [Decimal(10**19 + 1), Decimal(10**19 + 2)]
    assert labels(tmp_path, ids, pd.DataFrame.to_parquet) == list(map(str, ids))


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%y",
        "%d-%b-%Y",
        "%b %d, %Y",
        "%A, %B %d, %Y",
        "%b-%d-%Y",
        "%Y年%m月%d日",
        "%Y. %m. %d.",
        "%Y-%m-%d UTC",
        "%Y-%m-%d 00:00 GMT+1",
        '="%Y-%m-%d"',
        "%Y%m%d000000",
        "%Y%m%d",
        "%Y/%m/%d 00:00",
        "%Y-%m-%dT00:00+02:00",
    ],
)
def test_a_day_is_the_same_in_any_spelling(tmp_path, spelling):
    assert labels(tmp_path, DAYS.strftime(spelling)) == ISO


@pytest.mark.parametrize("form", ["parquet", "feather", "excel", "spss", "stata", "sas transport"])
def test_a_day_is_the_same_in_any_format(tmp_path, form):
    for days in (DAYS, DAYS.date):
        assert labels(tmp_path, days, lambda table: FORMS[form](table, tmp_path)) == ISO


def test_day_and_month_in_doubt_are_refused_if_another_file_must_agree(tmp_path):
    table, site = patients().assign(id=["01/02/2024", "01/03/2024"] * 30), {"study": STUDY, "role": "target"}
    assert "Set sites.turin.day_first" in refusal(deliver(tmp_path, table, **site))
    assert kept(deliver(tmp_path, table, day_first=True, **site))["id"][0] == "2024-02-01"
    assert kept(deliver(tmp_path, table, study=STUDY))["id"].nunique() == 2


def test_another_sites_rows_in_a_pooled_file_settle_the_order(tmp_path):
    write(
        tmp_path / "all.csv", patients(120).assign(id=["01/02/2024", "01/13/2024"] * 60, ward=["a", "b"] * 60)
    )
    sites, pooled = {name: {"role": "complete"} for name in "ab"}, {"path": "all.csv", "site_column": "ward"}
    study = load_study(write_study(tmp_path, sites, pooled=pooled, **STUDY))
    assert set(kept(validate_site(study, "a"))["id"]) == {"2024-01-02"}


@pytest.mark.parametrize(
    "ids",
    [
        ["1.23456E+11"],
        ["1,2E+11"],
        ["1.23457e+11"],
        ["1.23457E11"],
        [1.2345678901234567e17],
        [str(10**17 + 1000 * n) for n in range(1, 3)],
    ],
)
def test_rounded_ids_are_refused(tmp_path, ids):
    table = patients().assign(id=np.resize(ids, 60))
    for content in (table, table.to_parquet()):
        assert "has rounded in 60 of 60 rows" in refusal(deliver(tmp_path, content, study=STUDY))


def test_spellings_that_are_joined_within_a_site_draw_a_warning(tmp_path):
    delivery = deliver(tmp_path, patients().assign(id=["7", "007", "a", "b"] * 15), study=STUDY)
    assert kept(delivery)["id"].nunique() == 3
    assert "1 label differing from another" in delivery.report.warnings[0]


@pytest.mark.parametrize("ids", [45297 + np.arange(60), DAYS + pd.Timedelta(hours=9)])
def test_days_at_one_site_and_none_at_another_draw_a_warning(tmp_path, command, ids):
    write(tmp_path / "a.csv", patients(seed=1).assign(id=ISO))
    write(tmp_path / "b.csv", patients(seed=2).assign(id=ids))
    sites = {name: {"role": "complete", "path": f"{name}.csv"} for name in "ab"}
    assert "share no cluster" in command("check", write_study(tmp_path, sites, **STUDY)).err


@pytest.mark.parametrize(
    ("writer", "code", "per_day"),
    [
        ("write_dta", "%tdDD/NN/CCYY", 1),
        ("write_dta", "%tcCCYY-NN-DD", 86_400_000),
        ("write_xport", "NLDATE20.", 1),
    ],
)
def test_a_day_is_the_same_in_any_format_of_stata_and_sas(tmp_path, writer, code, per_day):
    def form(table):
        return statistical(writer, table, tmp_path, variable_format={"id": code})

    assert labels(tmp_path, (DAYS - pd.Timestamp("1960-01-01")).days * float(per_day), form) == ISO


def test_ids_that_single_precision_has_rounded_are_refused(tmp_path):
    small, large = (patients().assign(id=np.arange(n, n + 60).astype("float32")) for n in (10**6, 10**8))
    assert kept(deliver(tmp_path, small.to_parquet(), study=STUDY))["id"].nunique() == 60
    assert "has rounded in 60 of 60 rows" in refusal(deliver(tmp_path, large.to_parquet(), study=STUDY))


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([*ISO[:59], "spring"], "1 label not read as one"),
        (DAYS.strftime("%y-%m-%d"), "start with the year"),
        (DAYS.tz_localize("Europe/Rome").tz_convert("UTC").astype(str), "If the clusters are days"),
        (
            [d.replace(month=d.day, day=d.month) if d.day <= 12 else f"{d:%d/%m/%Y}" for d in DAYS],
            "swapped day and month",
        ),
    ],
)
def test_days_that_may_be_misread_draw_a_warning(tmp_path, ids, expected):
    (warning,) = deliver(
        tmp_path, workbook(patients().assign(id=ids)), study=STUDY, role="target"
    ).report.warnings
    assert expected in warning
