import dataclasses
import json
import subprocess
import sys
from datetime import timedelta
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml

from data_contracts.errors import StudyError
from data_contracts.study import (
    Feature,
    Study,
    contract_settings,
    load_study,
    settings,
    site_files,
    with_features,
)
from data_contracts.study.json_schema import json_schema
from fushap_lib import options
from tests.data_contracts.helpers import write

ROOT = Path(__file__).parents[2]
STUDY = """\
name: stroke-2026
outcome: died
model: {path: model.joblib, trusted: true}
features:
  age: {type: number, min: 16, max: 110}
  sbp: {type: number, nullable: true}
  sex: {type: category, values: [F, M]}
sites:
  leeds:    {role: complete, path: data/leeds.csv}
  turin:    {role: partial, path: data/turin.xlsx, missing: [sbp]}
  registry: {role: target, path: "data/registry/*.parquet"}
"""


def load(folder, text=STUDY):
    return load_study(write(folder / "study.yaml", text))


def problems(folder, text):
    with pytest.raises(StudyError) as caught:
        load(folder, text)
    return caught.value.problems


def at_turin(setting):
    return STUDY.replace("missing: [sbp]", f"missing: [sbp], {setting}")


def test_a_study_is_read_with_its_defaults(tmp_path):
    study = load(tmp_path, at_turin("max_age: 2w") + "max_age: 30d\ngroups:\n")
    assert (study.name, study.outcome.name, study.model.trusted) == ("stroke-2026", "died", True)
    assert (study.features["age"].min, study.features["sex"].values) == (16, ("F", "M"))
    assert (study.max_incomplete, study.on_contract_failure, study.folder) == (0.05, "fail", tmp_path)
    assert (study.max_age_at("leeds"), study.max_age_at("turin")) == (timedelta(30), timedelta(14))


def test_the_options_have_the_defaults_of_the_library():
    study = Study.model_construct(outcome=None, sites={})
    for option in dataclasses.fields(options.Options):
        assert getattr(study, option.name) == option.default


def test_a_study_survives_json_without_absolute_paths(tmp_path):
    text = at_turin("recode: {sex: {1: M, 9: null}, died: n > 0}, scale: {age: 2}, missing_codes: [-4]")
    text = text.replace("model.joblib", str(tmp_path / "m.joblib")).replace("data/", f"{tmp_path}/data/")
    study = load(tmp_path / "study", text + "loss: {function: losses:huber, trusted: true}\n")
    dumped = study.model_dump_json()
    assert str(tmp_path) not in dumped
    assert study.sites["leeds"].path == ("../data/leeds.csv",)
    assert Study.model_validate(json.loads(dumped) | {"folder": study.folder}) == study


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("[NO, yes, on, off]", ("NO", "yes", "on", "off")),
        ("[1.1, 1.10]", ("1.1", "1.10")),
        ("[010, 8]", ("010", "8")),
        ("[null, None, ~]", ("null", "None", "~")),
        ("[2026-01-31, 1:30, 1e3, 0x1F, 1_000]", ("2026-01-31", "1:30", "1e3", "0x1F", "1_000")),
        ("[True, False, Unknown]", ("True", "False", "Unknown")),
        ('["1", !!str 2]', ("1", "2")),
        ("[0, 1]", (0, 1)),
        ("[0, 0.5]", (0.0, 0.5)),
        ("[true, false]", (True, False)),
    ],
)
def test_values_are_read_as_written(tmp_path, written, expected):
    assert repr(load(tmp_path, STUDY.replace("[F, M]", written)).features["sex"].values) == repr(expected)


@pytest.mark.parametrize("name", ["NO", "on", "010", "1.10", "2026", "true", "null"])
def test_names_are_read_as_written(tmp_path, name):
    study = load(tmp_path, STUDY.replace("turin:", f"{name}:").replace("sbp", name))
    assert study.missing_at(name) == [name]


def test_settings_that_need_a_number_or_a_boolean_still_get_one(tmp_path):
    study = load(tmp_path, STUDY + "alpha: 1e-3\nscreen: off\nseed: 010\nmax_incomplete: 10%\n")
    assert (study.alpha, study.screen, study.seed, study.max_incomplete) == (0.001, False, 10, 0.1)


def test_all_problems_come_at_once(tmp_path):
    text = STUDY.replace("missing: [sbp]", "mising: [sbq]").replace("min: 16", "min: young")
    assert problems(tmp_path, text + "metod: papr\nseed: 1\nseed: 2\n") == [
        "line 14: 'seed' is given twice, first on line 13. Keep one.",
        "features.age.min: must be a finite number, with a point for decimals, not 'young'.",
        "sites.turin.mising: unknown key. Did you mean 'missing'?",
        "metod: unknown key. Did you mean 'method'?",
        "method: must be 'orthogonal', 'paper', 'single_site', 'weighted', 'impute_mean', 'impute_mice', "
        "'per_site' or 'complete_case', not 'papr'. Did you mean 'paper'?",
        "sites.turin.missing: 'sbq' is not a feature. Did you mean 'sbp'?",
    ]


MISTAKES = {
    "outcome: this key is required": STUDY.replace("outcome: died\n", ""),
    "outcom: unknown key. Did you mean 'outcome'?": STUDY.replace("outcome", "outcom"),
    "sites.leeds.role: must be": STUDY.replace("complete", "full"),
    "sites.leeds: must be a mapping": STUDY.replace("{role: complete, path: data/leeds.csv}", "leeds.csv"),
    "no site has 'role: complete'": STUDY.replace("complete", "target"),
    "a partial site lacks some features": STUDY.replace(", missing: [sbp]", ""),
    "a target site has every feature": STUDY.replace("partial", "target"),
    "lacks every feature": STUDY.replace("[sbp]", "[age, sbp, sex]"),
    "'min' is greater than 'max'": STUDY.replace("16", "160"),
    "a number has no 'values'": STUDY.replace("category", "number"),
    "lists a value twice": STUDY.replace("[F, M]", "[F, F]"),
    "must be one word or number": STUDY.replace("[F, M]", "[F, [M]]"),
    "the outcome cannot be a feature": STUDY.replace("died", "age"),
    "give either 'path' or 'function'": STUDY.replace("trusted: true", "function: a:b"),
    "not an address": STUDY.replace("data/leeds.csv", "'https://example.org/a.csv'"),
    "'sbp' is in the site's missing block": at_turin("align_on: [sbp]"),
    "Write the file's name first: {eta: age}": at_turin("rename: {age: eta}"),
    "Write the file's value first": at_turin("recode: {sex: {M: 1}}"),
    "compare with a number": at_turin("""recode: {died: '__import__("os").getpid() > x'}"""),
    "only a number can be scaled": at_turin("scale: {sex: 2}"),
    "Did you mean 'factor'?": at_turin("scale: {age: {facter: 2}}"),
    "'agee' is not a column of the study": at_turin("missing_codes: {agee: [0]}"),
    "must name a text encoding": at_turin("encoding: zlib"),
    "must be one character": at_turin("separator: '::'"),
    "move it to the top level": at_turin("method: paper"),
    "It is a site's setting": STUDY + "decimal: ','\n",
    "It is a share": STUDY + "max_incomplete: 5\n",
    "must be a duration": STUDY + "max_age: 30\n",
    "not true or false": STUDY + "seed: true\n",
    "a function runs code": STUDY + "loss: {function: a:b}\n",
    "Set only one": STUDY + "exact: true\ncoalitions: 10\n",
    "can give no p-value": STUDY + "method: paper\npermutations: 10\n",
    "grouped more than once": STUDY + "groups: {a: [age], b: [age, sex]}\n",
    "folder: unknown key": STUDY + "folder: /etc\n",
    "takes no tags": STUDY + "cluster: !!python/name:os.getpid x\n",
    "Indent with spaces": STUDY.replace("  age", "\tage"),
    "no-break space": STUDY.replace(": ", ":\xa0", 1),
    "Keep one study in a file": STUDY + "---\n" + STUDY,
    "this file does not": "age,sex\n1,2\n",
    "line 1: this is not UTF-8": "name: é".encode("cp1252"),
    "20 levels deep": "a: " + "[" * 100_000,
    "contains itself": "a: &a [*a]",
    "500,000 values": "a0: &a0 [x, x]\n"
    + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)),
    "5 MB": "#" * (5 * 2**20 + 1),
}


@pytest.mark.parametrize("expected", MISTAKES)
def test_a_mistake_draws_one_message(tmp_path, expected):
    (problem,) = problems(tmp_path, MISTAKES[expected])
    assert expected in problem


def test_names_are_checked_once_the_features_are_filled_in(tmp_path):
    study = load(tmp_path, STUDY[: STUDY.index("features")] + STUDY[STUDY.index("sites") :])
    assert with_features(study, {"age": Feature(), "sbp": Feature()}).features["sbp"].type == "number"
    with pytest.raises(StudyError, match="'sbp' is not a feature"):
        with_features(study, {"age": Feature(), "sex": Feature()})


def test_a_sites_key_holds_only_what_its_validation_reads(tmp_path):
    before = contract_settings(load(tmp_path), "turin")
    for text in (
        STUDY + "seed: 3\nmethod: paper\nmax_age: 1d\n",
        STUDY.replace("data/leeds.csv", "other.csv, decimal: ','").replace("nullable: true", "max: 300"),
        at_turin("align_on: [age]"),
    ):
        assert contract_settings(load(tmp_path, text), "turin") == before
    for text in (
        STUDY.replace("110", "100"),
        STUDY + "max_incomplete: 0\n",
        STUDY + "cluster: id\n",
        at_turin("sheet: 2"),
    ):
        assert contract_settings(load(tmp_path, text), "turin") != before


def test_globs_are_relative_to_the_study_and_sorted(tmp_path):
    study = load(tmp_path / "a [1]")
    assert site_files(study, "registry") == []
    paths = [
        write(study.folder / "data" / "registry" / name, "x")
        for name in ("b.parquet", "a.parquet", ".c.parquet")
    ]
    assert site_files(study, "registry") == [paths[1], paths[0]]


def test_reading_a_study_imports_nothing_heavy(tmp_path):
    code = (
        "import sys, data_contracts.report; from data_contracts.study import *; s = load_study(sys.argv[1]);"
        "contract_settings(s, 'turin'); site_files(s, 'turin');"
        "print({'numpy', 'pandas', 'pyarrow', 'great_expectations'} & set(sys.modules))"
    )
    path = write(tmp_path / "study.yaml", STUDY)
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == "set()"


def test_the_shipped_schema_is_current():
    """To update it: fushap schema > data_contracts/study.schema.json"""
    shipped = files("data_contracts").joinpath("study.schema.json").read_text(encoding="utf-8")
    assert json.loads(shipped) == json.loads(json_schema())


def test_the_schema_takes_good_studies_and_faults_bad_ones():
    schema = json.loads(json_schema())
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    examples = [path.read_text(encoding="utf-8") for path in ROOT.glob("examples/*/study.yaml")]
    for text in (STUDY, at_turin("scale: {age: 2}, max_stray: 5%, where: {site: 3}"), *examples):
        validator.validate(yaml.safe_load(text))
    for text in (
        STUDY + "metod: x",
        STUDY + "alpha: 2",
        STUDY + "seed: -1",
        at_turin("max_stray: 2"),
        at_turin("x: 1"),
    ):
        assert not validator.is_valid(yaml.safe_load(text))


def test_the_docs_name_every_key_and_their_examples_load(tmp_path):
    page = (ROOT / "docs" / "study-file.md").read_text(encoding="utf-8")
    sections = (Study, settings.Site, settings.Feature, settings.Outcome, settings.Model, settings.Scale)
    keys = {key for section in sections for key in section.model_fields} - {"folder"}
    assert {key for key in keys if f"`{key}`" not in page} == set()
    first, *others = [block.split("```")[0] for block in page.split("```yaml\n")[1:]]
    assert load(tmp_path, first).sites
    for block in [block for block in others if block.startswith("  ")]:
        assert len(load(tmp_path, first + block).sites) > 3
