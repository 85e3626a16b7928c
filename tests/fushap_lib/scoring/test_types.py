"""The model gets each column as its user gives it, or as it was trained on it."""

import datetime

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from fushap_lib import DataError, ModelError, estimate, sage_values
from tests.fushap_lib.scoring.cohort import NUMBERS, ROWS, SCORE, X, assert_right, expected, values

DAYS = pd.to_timedelta(X["stage"] * 40, unit="D")
DATES = pd.Timestamp("2020-01-01 10:30") + DAYS
COLUMNS = {
    "int64": X["stage"],
    "uint8": X["stage"].astype("uint8"),
    "Int64": X["stage"].astype("Int64").mask(X["stage"] == 3),
    "Arrow integers": X["stage"].astype("int32[pyarrow]"),
    "whole floats": X["stage"].astype(float),
    "float32": (X["stage"] / 7).astype("float32"),
    "bool": X["stage"] > 2,
    "boolean": (X["stage"] > 2).astype("boolean").mask(X["stage"] == 3),
    "objects": X["sex"].astype(object).mask(X["stage"] == 3, None),
    "string": X["sex"].astype("string").mask(X["stage"] == 3),
    "category": X["stage"].astype(pd.CategoricalDtype([4, 9, 2, 1, 3], ordered=True)),
    "dates": DATES.astype("datetime64[ns]").mask(X["stage"] == 3),
    "zoned dates": DATES.dt.tz_localize("Europe/Rome"),
    "date objects": DATES.dt.date,
    "Arrow dates": DATES.astype("timestamp[s][pyarrow]"),
    "months": DATES.dt.to_period("M"),
    "durations": DAYS,
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_function_gets_a_column_in_the_tables_own_type(kind):
    table = X[["age"]].assign(x=COLUMNS[kind])
    effects = {repr(value): place for place, value in enumerate(table["x"].drop_duplicates())}

    def model(rows):
        assert rows["x"].dtype == table["x"].dtype
        return rows["age"] + np.array([effects[repr(value)] for value in rows["x"]])

    assert_right(values(model, table, SCORE, nullable=["x"]), expected(model, table, SCORE))


def spelling_pipeline(table):
    codes = make_pipeline(
        FunctionTransformer(lambda d: d.astype(str)), OneHotEncoder(handle_unknown="ignore")
    )
    encoder = make_column_transformer((codes, ["stage"]), remainder="passthrough")
    return make_pipeline(encoder, Ridge()).fit(table, SCORE)


@pytest.mark.parametrize("trained", [int, float])
@pytest.mark.parametrize("given", [int, float])
def test_a_pipeline_that_spells_its_codes_gets_them_as_in_training(trained, given):
    table = NUMBERS.astype({"stage": trained})
    model = spelling_pipeline(table)
    result = values(model, NUMBERS.astype({"stage": given}), SCORE)
    assert_right(result, expected(model.predict, table, SCORE))
    assert any("'stage' in the type that it was trained on" in n for n in result.notes) == (trained != given)


def test_a_background_in_other_types_is_given_in_those_of_the_data():
    def model(rows):
        return rows["age"] + rows["stage"].astype(str).isin(["2", "4"]) + ~rows["sex"]

    table = X.assign(sex=X["sex"] == "m")
    background = table[:ROWS].astype(float)
    assert_right(values(model, table, SCORE, background=background), expected(model, table, SCORE))


def test_fractions_among_integers_are_refused_only_if_the_model_depends_on_the_type():
    halves = NUMBERS[:ROWS].assign(stage=NUMBERS["stage"] / 2)
    result = values(lambda rows: rows["stage"] * 1.0, NUMBERS, SCORE, background=halves)
    gain = np.square(SCORE - halves["stage"].mean()) - np.square(SCORE - X["stage"])
    assert result.table.loc["stage", "value"] == pytest.approx(gain[:ROWS].mean())
    with pytest.raises(ModelError, match="depends on getting 'stage' as int64"):
        values(lambda rows: rows["stage"].astype(str) == "2", NUMBERS, SCORE, background=halves)


def test_a_function_that_takes_floats_only_still_gets_them():
    def model(rows):
        rows.loc[rows["age"] > 0, "stage"] *= 0.37
        return rows["stage"]

    assert_right(values(model, NUMBERS, SCORE), expected(model, NUMBERS.astype(float), SCORE))


@pytest.mark.parametrize("origin", [pd.Timestamp("2020-01-01"), pd.Timedelta(0), datetime.date(2020, 1, 1)])
def test_dates_and_durations_are_balanced_as_numbers(origin):
    rng = np.random.default_rng(0)
    days = [(100 * rng.normal(shift, size=400)).round() for shift in (0, 1)]
    timed = [pd.DataFrame({"x": [origin + datetime.timedelta(day) for day in part]}) for part in days]
    y = days[0] / 100 + rng.normal(size=400)

    def model(rows):
        return pd.to_timedelta(rows["x"] - origin).dt.days / 100

    result = estimate(model, timed[0].assign(y=y), target=timed[1], outcome="y")
    plain = [pd.DataFrame({"x": part}) for part in days]
    twin = estimate(lambda rows: rows["x"] / 100, plain[0].assign(y=y), target=plain[1], outcome="y")
    assert result.balance["before"].item() == pytest.approx(1, abs=0.15)
    pd.testing.assert_frame_equal(result.balance, twin.balance)
    pd.testing.assert_frame_equal(result.table, twin.table)
    with pytest.raises(DataError, match=r"target: 'x' is a (date|duration) in this study"):
        estimate(model, timed[0].assign(y=y), target=plain[1], outcome="y")


@pytest.mark.parametrize(
    ("column", "read"),
    [
        (2**60 + X["stage"], lambda x: x % 8),
        (DATES.astype("datetime64[ns]") + pd.to_timedelta(X["stage"]), lambda x: x.dt.nanosecond),
        (X["stage"].map({1: 1, 2: "1", 3: "a", 4: "b"}), lambda x: x.map(lambda v: isinstance(v, int))),
    ],
)
def test_the_guard_names_a_column_that_would_reach_the_model_changed(column, read):
    with pytest.raises(ModelError, match=r"predicts differently for your own rows .* because of 'x'\."):
        values(lambda rows: rows["age"] + read(rows["x"]), X.assign(x=column), SCORE)


def test_the_guard_stops_a_model_that_reads_the_index_and_no_other():
    shuffled = X[:ROWS].sample(frac=1, random_state=0)
    with pytest.raises(ModelError, match="depend on the table's index"):
        values(lambda rows: rows["age"] + SCORE[rows.index], shuffled, SCORE)
    right = expected(lambda rows: rows["age"], shuffled, SCORE)
    assert_right(values(lambda rows: rows["age"].sort_values(), shuffled, SCORE), right)
    assert_right(values(lambda rows: pd.Series(rows["age"].to_numpy()), shuffled, SCORE), right)


def test_a_category_stays_one_if_a_step_beside_its_encoder_needs_that():
    table = X.astype({"sex": pd.CategoricalDtype(["m", "f"])})
    codes = FunctionTransformer(lambda rows: rows["sex"].cat.codes.to_frame())
    encoder = make_column_transformer((OneHotEncoder(), ["sex"]), (codes, ["sex"]), remainder="passthrough")
    model = make_pipeline(encoder, Ridge()).fit(table, SCORE)
    assert_right(values(model, table, SCORE), expected(model.predict, table, SCORE))


def test_a_pipeline_that_centres_by_the_table_at_hand_is_refused():
    model = make_pipeline(FunctionTransformer(lambda d: d - d.mean()), Ridge()).fit(NUMBERS, SCORE)
    with pytest.raises(ModelError, match="changes with the other rows"):
        values(model, NUMBERS, SCORE)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda rows: rows["stage"], "It reads 'stage', which is not among the features"),
        (lambda rows: rows.stage, "It reads 'stage', which is not among the features"),
        (lambda rows: rows[["age", "stage"]].sum(axis=1), "It reads 'stage', which is not among"),
        (lambda rows: rows["sex"].cat.codes, "'sex' as str, and it fails on your own rows too"),
        (
            lambda rows: [{"f": 1}[sex] for sex in rows["sex"]],
            "raised KeyError while predicting. It got 'age' as",
        ),
    ],
)
def test_a_failure_names_its_cause(model, message):
    with pytest.raises(ModelError, match=message):
        values(model, X, SCORE, features=["age", "sex"])


def test_a_failure_on_mixtures_alone_says_so():
    def model(rows):
        assert (rows["age"] == rows["twin"]).all()
        return rows["age"]

    with pytest.raises(ModelError, match="for every mixture of two rows' features"):
        values(model, X.assign(twin=X["age"]), SCORE)


def test_names_that_are_numbers_reach_a_function_as_numbers():
    table = NUMBERS.set_axis([7, 0, 3], axis=1)

    def model(rows):
        return rows[7] + rows[0] * rows[3]

    data = table[:ROWS].copy()
    data[9] = SCORE
    result = sage_values(
        model, data, outcome=9, features=[7, 0, 3], nullable=[3], groups={"a": [7]}, exact=True
    )
    assert_right(result, expected(model, table, SCORE).rename({"7": "a"}))


TABLES = {
    "polars": polars.from_pandas,
    "lazy": lambda table: polars.from_pandas(table).lazy(),
    "Arrow": lambda table: pyarrow.Table.from_pandas(table, preserve_index=False),
    "batch": lambda table: pyarrow.RecordBatch.from_pandas(table, preserve_index=False),
}


@pytest.mark.parametrize("kind", TABLES)
def test_polars_and_arrow_tables_give_what_their_pandas_twins_give(kind):
    table = X.assign(stage=X["stage"].astype("Int32").mask(X.index == 5), sex=X["sex"].astype("category"))
    table = table.assign(seen=DATES, y=SCORE)

    def model(rows):
        return rows["age"] + (rows["stage"].astype(str) == "2") + (rows["sex"] == "m") + rows["seen"].dt.month

    def fused(make):
        partial = {"turin": make(table[100:200].drop(columns="age"))}
        return estimate(model, make(table[:100]), partial, make(table[200:]), outcome="y").table

    pd.testing.assert_frame_equal(fused(TABLES[kind]), fused(lambda rows: rows))


def test_a_function_written_for_polars_gets_a_polars_table():
    data = polars.from_pandas(X[:ROWS].assign(y=SCORE))
    result = sage_values(
        lambda rows: rows.select(polars.col("age") * polars.col("stage")), data, outcome="y", exact=True
    )
    assert_right(result, expected(lambda rows: rows["age"] * rows["stage"], X, SCORE))


@pytest.mark.parametrize("table", [NUMBERS.to_numpy(), polars.Series([1.0]), X["age"]])
def test_what_is_no_table_is_refused(table):
    with pytest.raises(DataError, match="expected a pandas, polars or Arrow table"):
        sage_values(lambda rows: 0, table, outcome="y")
