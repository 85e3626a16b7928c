import json
import pickle
import subprocess
import sys

import joblib
import lightgbm
import numpy as np
import pytest
import sklearn
import skops.io
import xgboost
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

from fushap_lib import ModelError
from fushap_lib.errors import UntrustedModelError
from tasks.model.files import function_source, load_model
from tests.fushap_lib.scoring import plain

TABLE, Y = plain.numbers(80)
SAVERS = {
    "skops": skops.io.dump,
    "joblib": joblib.dump,
    "zlib": lambda model, path: joblib.dump(model, path, compress=3),
    "xz": lambda model, path: joblib.dump(model, path, compress=("xz", 1)),
    "pickle": lambda model, path: path.write_bytes(pickle.dumps(model)),
    "old pickle": lambda model, path: path.write_bytes(pickle.dumps(model, protocol=0)),
}


@pytest.fixture
def path(tmp_path):
    """A suffix that fits no format used here."""
    return tmp_path / "model.bin"


def from_file(path, trusted=False):
    return load_model(path=path, function=None, trusted=trusted, folder=path.parent)


def from_function(function, folder, trusted=True):
    return load_model(path=None, function=function, trusted=trusted, folder=folder)


def booster_file(form, classes=0):
    """A fitted model with native categories, its table, and the bytes of its file."""
    table, y = plain.mixed(200)
    typed = table.astype({"city": "category", "size": "category"})
    y = np.digitize(y, [0, 1][: classes - 1]) if classes else y
    if form == "lightgbm":
        kind = lightgbm.LGBMClassifier if classes else lightgbm.LGBMRegressor
        model = kind(n_estimators=4, verbose=-1, n_jobs=1, min_data_per_group=5).fit(typed, y)
        return model, typed, model.booster_.model_to_string().encode()
    kind = xgboost.XGBClassifier if classes else xgboost.XGBRegressor
    aim = {"objective": "multi:softmax"} if classes == 3 else {}
    model = kind(n_estimators=4, n_jobs=1, enable_categorical=True, **aim).fit(typed, y)
    return model, typed, bytes(model.get_booster().save_raw(form))


@pytest.mark.parametrize("form", SAVERS)
def test_an_estimator_loads_by_its_content(form, path):
    model = Ridge().fit(TABLE, Y)
    SAVERS[form](model, path)
    np.testing.assert_array_equal(
        from_file(path, trusted=form != "skops").predict(TABLE), model.predict(TABLE)
    )


@pytest.mark.parametrize("form", ["json", "ubj", "lightgbm"])
@pytest.mark.parametrize("classes", [0, 2, 3])
def test_a_boosters_file_needs_no_trust_and_predicts_from_plain_text(form, classes, path):
    model, table, content = booster_file(form, classes)
    path.write_bytes(content.replace(b"\n", b"\r\n") if form == "lightgbm" else content)
    scorer, prepare = plain.build(from_file(path), text := table.astype({"city": str, "size": str}))
    expected = model.predict_proba(table)[:, 1:] if classes else model.predict(table)[:, None]
    assert scorer.classes == (tuple(range(classes)) or None)
    np.testing.assert_allclose(scorer.predict(prepare(text)), expected, atol=1e-6)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_an_untrusted_pickle_runs_nothing_whatever_its_name(tmp_path):
    (tmp_path / "model.skops").write_bytes(pickle.dumps(Touches(tmp_path / "ran")))
    with pytest.raises(UntrustedModelError, match="trusted: true"):
        from_file(tmp_path / "model.skops")
    assert not (tmp_path / "ran").exists()


def test_types_that_skops_does_not_vouch_for_need_trust(path):
    skops.io.dump(DecisionTreeRegressor().fit(TABLE, Y), path)
    with pytest.raises(UntrustedModelError, match=r"sklearn\.tree\._tree\.Tree"):
        from_file(path)
    np.testing.assert_allclose(from_file(path, trusted=True).predict(TABLE), Y)


@pytest.mark.parametrize("form", ["skops", "joblib"])
def test_another_version_of_scikit_learn_is_named(form, path, monkeypatch):
    def save_as(version):
        with monkeypatch.context() as patch:
            patch.setattr("sklearn.base.__version__", version)
            SAVERS[form](Ridge().fit(TABLE, Y), path)

    save_as("1.2.2")
    with pytest.raises(ModelError, match=r"another version of scikit-learn, 1\.2\.2.*scikit-learn==1\.2\.2"):
        from_file(path, trusted=True)
    save_as(".".join([*sklearn.__version__.split(".")[:2], "99"]))
    with pytest.warns(UserWarning, match="another version of scikit-learn"):
        assert isinstance(from_file(path, trusted=True), Ridge)


def test_a_pickle_of_a_module_that_is_gone_points_to_the_version(path):
    path.write_bytes(b"\x80\x02csklearn.ensemble._gb_losses\nLeastSquaresError\n.")
    with pytest.raises(ModelError, match="another version"):
        from_file(path, trusted=True)


@pytest.mark.parametrize(
    ("module", "cause"), [("__main__", "script or notebook"), ("json", "module 'json' lacks")]
)
def test_a_pickle_of_a_class_that_is_gone_says_where_it_was(module, cause, path):
    path.write_bytes(b"\x80\x04c%s\nOwnStep\n." % module.encode())
    with pytest.raises(ModelError, match=cause):
        from_file(path, trusted=True)


def test_a_file_of_a_later_xgboost_is_refused(path):
    later_json = json.dumps(json.loads(booster_file("json")[2]) | {"version": [77, 1, 0]}).encode()
    for content in (later_json, booster_file("ubj")[2][:-7] + b"i\x4di\x01i\x00}"):
        path.write_bytes(content)
        with pytest.raises(ModelError, match=r"later version of XGBoost, 77\.1"):
            from_file(path)


@pytest.mark.parametrize(("form", "package"), [("json", "xgboost"), ("lightgbm", "lightgbm")])
def test_a_missing_extra_gives_its_install_command(form, package, path, monkeypatch):
    path.write_bytes(booster_file(form)[2])
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"fushap_lib.scoring.libraries.{package}", raising=False)
    with pytest.raises(ModelError, match=f"Run: pip install {package}"):
        from_file(path)


@pytest.mark.parametrize("form", ["skops", "joblib", "json", "ubj", "lightgbm"])
def test_half_a_file_is_called_damaged(form, path):
    if form in SAVERS:
        SAVERS[form](Ridge().fit(TABLE, Y), path)
    content = path.read_bytes() if form in SAVERS else booster_file(form)[2]
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(ModelError, match="damaged"):
        from_file(path, trusted=True)


def test_an_absent_or_unknown_file_is_refused(path):
    with pytest.raises(ModelError, match=r"model\.bin cannot be read"):
        from_file(path)
    path.write_text("age,sex\n")
    with pytest.raises(ModelError, match="is not a skops, joblib, pickle, XGBoost"):
        from_file(path, trusted=True)


def test_a_pickle_finds_its_classes_beside_the_study(path):
    (path.parent / "own_steps.py").write_text("class Step: answer = 42")
    path.write_bytes(b"\x80\x02cown_steps\nStep\n.")
    assert from_file(path, trusted=True).answer == 42


def test_an_untrusted_function_and_its_source_import_nothing(tmp_path):
    (tmp_path / "risk").mkdir()
    (tmp_path / "risk" / "__init__.py").write_text("raise SystemExit")
    (tmp_path / "risk" / "score.py").write_text("1 / 0")
    with pytest.raises(UntrustedModelError, match="trusted: true"):
        from_function("risk.score:predict", tmp_path, trusted=False)
    assert function_source("risk.score:predict", tmp_path) == b"1 / 0"


@pytest.mark.parametrize("module", ["risk", "tasks", "flows.risk", "json", "models.risk"])
def test_a_function_is_read_afresh_and_shadows_nothing(module, tmp_path):
    file = tmp_path / f"{module.replace('.', '/')}.py"
    file.parent.mkdir(exist_ok=True)
    import_path, before = list(sys.path), sys.modules.get(module)
    for slope in (1, 2):
        (tmp_path / "slopes.py").write_text(f"SLOPE = {slope}")
        file.write_text(f"from slopes import SLOPE\ndef predict(x): return SLOPE * x + {slope}")
        assert from_function(f"{module}:predict", tmp_path)(10) == 11 * slope
    assert sys.path == import_path
    assert sys.modules.get(module) is before
    assert "slopes" not in sys.modules


def test_a_function_may_import_its_neighbour_when_called(tmp_path):
    (tmp_path / "late_slopes.py").write_text("SLOPE = 3")
    (tmp_path / "risk.py").write_text(
        "def predict(x):\n    import late_slopes\n    return late_slopes.SLOPE * x"
    )
    assert from_function("risk:predict", tmp_path)(10) == 30
    assert "late_slopes" not in sys.modules


def test_an_installed_function_is_read_again_when_it_changes(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site")
    for answer in (1, 2):
        (tmp_path / "site" / "installed_risk.py").write_text(f"def predict(x): return {answer}")
        assert from_function("installed_risk:predict", tmp_path)(0) == answer


@pytest.mark.parametrize(
    ("function", "source", "message"),
    [
        ("risk", "", "must be written as module:name"),
        ("elsewhere:predict", "", "neither beside the study file nor installed"),
        ("risk:predict", "", "defines no 'predict'"),
        ("risk:predict", "raise ValueError('secret')", "raised ValueError on import"),
        ("risk:predict", "import no_such_package", "needs the module 'no_such_package'"),
    ],
)
def test_a_faulty_function_is_told_what_is_wrong(function, source, message, tmp_path):
    (tmp_path / "risk.py").write_text(source)
    with pytest.raises(ModelError, match=message) as caught:
        from_function(function, tmp_path)
    assert "secret" not in str(caught.value)


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, tasks.model.files; print({'numpy', 'sklearn', 'joblib', 'prefect'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
