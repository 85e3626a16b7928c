"""Models through a study file, whose CSV deliveries have no types, and the code that models import."""

import gzip
import sys

import catboost
import joblib
import lightgbm
import numpy as np  # noqa: F401 (a formula reads it)
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml
from scipy import special
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import fushap_lib
from data_contracts.errors import StudyError
from data_contracts.study import load_study
from tests.data_contracts.commands import command_fixture  # noqa: F401
from tests.fixtures.studies import StudyFolder, steps_with
from tests.flows.runs import use_function
from tests.fushap_lib.scoring.cohort import DIED, X, both

pytestmark = pytest.mark.slow

FEATURES = {"age": "number", "stage": "number", "sex": "category"}


@pytest.fixture
def folder(tmp_path):
    folder = StudyFolder(tmp_path)
    (tmp_path / "data").mkdir()
    folder.deliver("leeds", X.assign(y=DIED)[:60].iloc[:, ::-1])
    sites = {"leeds": {"role": "complete", "path": "data/leeds.csv"}}
    model = {"path": "model.bin", "trusted": True}
    settings = {"outcome": "y", "model": model, "features": FEATURES, "sites": sites, "exact": True}
    folder.path.write_text(yaml.safe_dump(settings))
    return folder


def assert_published(folder, predict, **options):
    """Against the library, on a function that is handed the types of training."""
    manifest = folder.run().manifest
    assert manifest.status == "published", manifest.problems
    right = fushap_lib.estimate(predict, X.assign(y=DIED)[:60], outcome="y", exact=True, **options).table[
        "value"
    ]
    assert abs(right["stage"]) > 0.004
    assert {row.feature: row.value for row in manifest.attributions} == pytest.approx(
        right.to_dict(), abs=1e-6
    )
    return manifest


def spelling():
    codes = make_pipeline(
        FunctionTransformer(pd.DataFrame.astype, kw_args={"dtype": str}),
        OneHotEncoder(handle_unknown="ignore"),
    )
    return make_pipeline(
        make_column_transformer((codes, ["stage", "sex"]), remainder="passthrough"), LogisticRegression()
    )


def boosted():
    settings = {"iterations": 10, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
    return catboost.CatBoostClassifier(cat_features=["stage", "sex"], **settings)


@pytest.mark.parametrize(
    ("make", "types", "form"),
    [
        (spelling, {}, None),
        (spelling, {"stage": float}, None),
        (boosted, {}, "cbm"),
        (boosted, {}, "json"),
        (
            lambda: CalibratedClassifierCV(
                lightgbm.LGBMClassifier(n_estimators=9, verbose=-1, n_jobs=1), cv=2
            ),
            {"stage": pd.CategoricalDtype([1, 3, 2, 4], ordered=True), "sex": "category"},
            None,
        ),
    ],
)
def test_codes_reach_a_saved_model_in_the_type_of_its_training(folder, make, types, form):
    types = X.astype(types).dtypes.to_dict()
    model = make().fit(X.astype(types), DIED)
    if form is None:
        joblib.dump(model, folder.root / "model.bin")
    else:
        model.save_model(str(folder.root / "model.bin"), format=form)
        folder.edit(model="model.bin")
    assert_published(folder, lambda rows: model.predict_proba(rows.astype(types)))


@pytest.mark.parametrize(
    ("body", "warns"),
    [
        ("np.array([0, 0, 0.7, 0, 0.7])[rows.stage]", False),
        ("0.7 * rows.stage.astype(str).isin(['2', '4']) + rows.stage / 99", True),
    ],
)
def test_whole_numbers_reach_a_function_as_integers(folder, body, warns):
    source = f"import numpy as np\ndef predict(rows): return {body}"
    use_function(folder, source)
    exec(source, scope := {})
    manifest = assert_published(folder, scope["predict"])
    assert any("'stage' as int64 and as float64" in text for text in manifest.warnings) == warns


def test_a_formula_and_its_coefficients_give_the_same_and_the_link_is_in_the_key(folder):
    model = smf.logit("y ~ np.exp(age / 2) * sex + C(stage)", X.assign(y=DIED)).fit(disp=0)
    model.save(folder.root / "model.bin")
    assert_published(folder, lambda rows: both(model.predict(rows)))

    model.params.to_csv(folder.root / "model.csv")
    folder.edit(model={"coefficients": "model.csv", "link": "logit"})
    assert_published(folder, lambda rows: both(model.predict(rows)))

    folder.edit(model={"coefficients": "model.csv", "link": "probit"})
    assert_published(folder, lambda rows: both(special.ndtr(model.predict(rows, which="linear"))))


@pytest.mark.parametrize(
    "month",
    [
        "rows.stage.dt.month",
        "rows.stage.str[5:7].astype(int)",
        "2 * rows.stage.map({'2020-02-13': 1, '2020-04-13': 2}).fillna(0.5)",
    ],
)
@pytest.mark.parametrize(
    ("spelling", "features"), [("%Y-%m-%d", None), ("%d/%m/%Y", FEATURES | {"stage": "date"})]
)
def test_dates_reach_the_model_as_dates_or_as_text_and_are_balanced_as_numbers(
    folder, month, spelling, features
):
    dated = X.assign(stage=pd.to_datetime(X["stage"].map("2020-0{}-13".format)))
    tables = {
        "leeds": dated.assign(y=DIED)[:60],
        "target": dated[60:].query("stage > '2020-02-01' or age > 0")[:60],
    }
    for site, table in tables.items():
        folder.deliver(site, table.assign(stage=table["stage"].dt.strftime(spelling)))
    folder.edit_site("target", role="target", path="data/target.csv")
    folder.edit(features=features)
    use_function(folder, f"def predict(rows): return {month} / 4 + rows.age / 9")
    manifest = folder.run().manifest
    assert manifest.status == "published", manifest.problems
    complete, target = tables.values()
    right = fushap_lib.estimate(
        lambda d: d.stage.dt.month / 4 + d.age / 9, complete, target=target, outcome="y", exact=True
    )
    if "map" in month:  # it knows two of the months
        right = fushap_lib.estimate(
            lambda d: d.stage.dt.month.where(d.stage.dt.month % 2 == 0, 1) / 4 + d.age / 9,
            complete,
            target=target,
            outcome="y",
            exact=True,
        )
    assert {row.feature: row.value for row in manifest.attributions} == pytest.approx(
        right.table["value"].to_dict()
    )


@pytest.mark.parametrize(
    ("cell", "fact"), [("soon", "is not a date"), ("01/02/2020", "the day or the month first")]
)
def test_a_date_that_cannot_be_read_for_sure_breaks_the_contract(folder, cell, fact):
    folder.deliver("leeds", X.assign(y=DIED, stage=[cell, *["2020-01-31"] * 299]))
    folder.edit(features=FEATURES | {"stage": "date"})
    use_function(folder, "def predict(rows): return rows.age")
    (problem,) = folder.run().manifest.problems
    assert fact in problem.message


def dropping_the_id():
    encoder = make_column_transformer((OneHotEncoder(), ["stage", "sex"]), ("passthrough", ["age at entry"]))
    return make_pipeline(encoder, LogisticRegression())


@pytest.mark.parametrize("kind", ["drops a column", "underscores", "R", "array"])
def test_init_check_and_run_agree_on_the_features(folder, kind, command):
    table = X.rename(columns={"age": "age at entry"}).assign(id=X.index * 7 % 300, note=1.5)
    folder.deliver("leeds", table.assign(y=DIED)[:60].iloc[:, ::-1])
    folder.deliver("target", table[60:120].drop(columns=["id", "note"]))
    folder.edit_site("target", role="target", path="data/target.csv")
    names, flags = ["age at entry", "stage", "sex"], ["--trust"]
    if kind == "R":
        terms = "(Intercept),0\n`age at entry`,1\nstage2,1\nstage3,0\nstage4,1\nsexm,1"
        (folder.root / "model.bin").write_text(terms)
        folder.edit(model={"coefficients": "model.bin", "link": "logit"})
        flags = ["--link", "logit"]
    else:
        model, rows = {
            "drops a column": (dropping_the_id(), table),
            "underscores": (
                CalibratedClassifierCV(lightgbm.LGBMClassifier(n_estimators=3, verbose=-1), cv=2),
                table[names].astype({"sex": "category"}),
            ),
            "array": (
                make_pipeline(OneHotEncoder(handle_unknown="ignore"), LogisticRegression()),
                table[names[:0:-1]].to_numpy(),
            ),
        }[kind]
        joblib.dump(model.fit(rows, DIED), folder.root / "model.bin")
    init = (
        "init",
        "data/leeds.csv",
        "data/target.csv",
        "--outcome",
        "y",
        "--model",
        "model.bin",
        *flags,
        "--out",
        "new.yaml",
    )
    folder.edit(features=None)
    if kind == "array":
        assert "takes 2 features, but the study names 3" in command(*init).err
        refused = command(*(init := (*init, "--force")), "--features", "sex")
        assert (refused.status, "--features must be exactly its columns" in refused.err) == (2, True)
        init, names = (*init, "--features", "sex,stage"), ["sex", "stage"]
        folder.edit(features={"sex": "category", "stage": "number"})
    assert command(*init).status == 0
    assert list(load_study(folder.root / "new.yaml").features) == names
    assert command("check", "new.yaml").status == command("check", "study.yaml").status == 0
    manifest = folder.run().manifest
    assert sorted(row.feature for row in manifest.attributions) == sorted(names), manifest.problems

    folder.edit(features=["stage"])
    refused = command("check", "study.yaml")
    assert (refused.status, "features: The model" in refused.err) == (2, True)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"coefficients": "a.csv"}, "need their 'link'"),
        ({"path": "a.json", "link": "log"}, "only 'coefficients' take a link"),
        ({"path": "a.json", "coefficients": "a.csv", "link": "log"}, "give either"),
    ],
)
def test_coefficients_and_their_link_go_together(folder, model, message):
    folder.edit(model=model)
    with pytest.raises(StudyError, match=message):
        folder.run()


LOSSES = {
    "a neighbour": "from consts import POWER",
    "a package": "from helpers.outer import POWER",
    "a computed import": "import importlib\nPOWER = importlib.import_module('con' + 'sts').POWER",
    "Python's path": "from elsewhere_outer import POWER",
    "a file": "import pathlib\nPOWER = int(pathlib.Path(__file__).with_name('power.txt').read_text()[-1])",
}


@pytest.mark.parametrize("source", LOSSES)
def test_a_change_in_what_a_loss_imports_scores_the_rows_again(folder, source, monkeypatch, request):
    root = folder.root
    for name in ("helpers", "far/away"):
        (root / name).mkdir(parents=True)
    monkeypatch.syspath_prepend(root / "far/away")
    request.addfinalizer(lambda: [sys.modules.pop(f"elsewhere_{name}", None) for name in ("outer", "inner")])
    (root / "helpers/outer.py").write_text("from .inner import POWER")
    (root / "far/away/elsewhere_outer.py").write_text("from elsewhere_inner import POWER")
    (root / "own_loss.py").write_text(f"{LOSSES[source]}\ndef loss(y, v): return abs(y - v) ** POWER")
    use_function(folder, "def predict(rows): return 0.7 * (rows.stage % 2 == 0)")
    folder.edit(loss={"function": "own_loss:loss", "trusted": True})
    for power in (1, 2):
        for file in ("consts.py", "helpers/inner.py", "far/away/elsewhere_inner.py", "power.txt"):
            (root / file).write_text(f"POWER = {power}")
        loss = ["absolute_error", "squared_error"][power - 1]
        assert_published(folder, lambda rows: 0.7 * (rows.stage % 2 == 0), loss=loss)
    assert folder.run().manifest.status == "unchanged"


@pytest.mark.parametrize("pickled", [False, True])
def test_a_change_that_the_probed_rows_do_not_show_scores_the_rows_again(folder, pickled):
    (folder.root / "risk.py").write_text(
        "def predict(rows):\n    import limits\n    return rows.age.clip(upper=limits.MOST)"
    )
    folder.edit(model={"function": "risk:predict", "trusted": True})
    if pickled:
        (folder.root / "model.bin").write_bytes(gzip.compress(b"\x80\x02crisk\npredict\n."))
        folder.edit(model={"path": "model.bin", "trusted": True})
    for most, unrelated, scored in [(98, 1, True), (98, 2, False), (99, 2, True)]:
        (folder.root / "limits.py").write_text(f"MOST = {most}")
        (folder.root / "unrelated.py").write_text(f"X = {unrelated}")
        assert (("row_scores", None) in steps_with("computed", folder.run())) == scored
