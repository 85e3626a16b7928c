"""statsmodels' results, and tables of coefficients, against statsmodels' own predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.formula import options
from statsmodels.miscmodels.ordinal_model import OrderedModel

from fushap_lib import ModelError
from fushap_lib.scoring.libraries.coefficients import Coefficients
from tests.fushap_lib.scoring.cohort import DIED, NUMBERS, SCORE, X, assert_right, both, expected, values
from tests.fushap_lib.scoring.plain import build

COUNTS = np.random.default_rng(0).poisson(np.exp(SCORE / 3))
GRADES = pd.qcut(SCORE + DIED * 3, 3, labels=["low", "mid", "top"]).sample(frac=1, random_state=0).to_numpy()
TABLE = X.assign(**{"blood pressure": np.exp(X["age"] / 3) + X.index % 5, "smoker": X.index % 3 == 0})
FORMULAS = [
    "age * sex + C(stage)",
    "0 + C(stage) + C(sex):age",
    "C(stage, Treatment(reference=2)) + smoker + np.log(Q('blood pressure')):smoker",
    "I(age ** 2) + I(age > 0) + stage:age + Q('blood pressure')",
]


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("formula", [*FORMULAS, "bs(age, df=4) + C(stage, Sum) + center(age):sex"])
def test_a_formula_names_its_columns_and_levels(formula, engine, monkeypatch):
    monkeypatch.setattr(options, "formula_engine", engine)
    model = smf.logit(f"y ~ {formula.replace('df=4', 'df=4, include_intercept=False')}", TABLE.assign(y=DIED))
    model = model.fit(disp=0, method="bfgs")
    result = values(model, TABLE.astype({"stage": float, "smoker": int}).iloc[:, ::-1], DIED)
    right = expected(lambda rows: both(model.predict(rows)), TABLE, DIED, [0, 1])
    assert set(result.table.index) == set(right.index[right.abs() > 1e-12])
    assert_right(result, right[result.table.index])


@pytest.mark.parametrize("kind", ["table", "array", "no data"])
@pytest.mark.parametrize("constant", ["first", "last", "none"])
@pytest.mark.parametrize("family", [sm.OLS, sm.NegativeBinomial, sm.RLM])
def test_a_model_of_arrays_gets_its_columns_in_order_and_its_constant(family, constant, kind):
    def design(rows):
        rows = rows[list(NUMBERS)]
        rows = rows if constant == "none" else sm.add_constant(rows, constant == "first", has_constant="add")
        return rows.to_numpy() if kind == "array" else rows

    model = family(COUNTS, design(NUMBERS)).fit(**{"disp": 0} if family is sm.NegativeBinomial else {})
    right = expected(lambda rows: model.predict(design(rows)), NUMBERS, COUNTS)
    if kind == "no data":
        model.summary()  # or statsmodels loses the names too
        model.remove_data()
    assert_right(values(model, NUMBERS if kind == "array" else NUMBERS.iloc[:, ::-1], COUNTS), right)


def test_a_table_may_bring_its_own_constant():
    table = sm.add_constant(NUMBERS)
    model = sm.OLS(SCORE.to_numpy(), table.to_numpy()).fit()
    assert_right(values(model, table, SCORE), expected(model.predict, table, SCORE))


def test_a_binomial_model_of_words_predicts_the_first_of_them():
    words = DIED.map({0: "alive", 1: "dead"})
    model = smf.glm("y ~ age + stage + sex", X.assign(y=words), family=sm.families.Binomial()).fit()
    assert model.predict(X)[DIED == 0].mean() > 0.5
    assert_right(
        values(model, X, words), expected(lambda d: both(model.predict(d)), X, words, ["dead", "alive"])
    )


@pytest.mark.parametrize("family", [sm.MNLogit, OrderedModel])
def test_several_classes_keep_their_labels(family):
    model = family(
        pd.Series(GRADES, dtype=pd.CategoricalDtype(["low", "mid", "top"], ordered=True)), NUMBERS
    ).fit(disp=0, method="bfgs")
    assert_right(
        values(model, NUMBERS, GRADES), expected(model.predict, NUMBERS, GRADES, ["low", "mid", "top"])
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda d: smf.glm("y ~ age", d, family=sm.families.Poisson(), exposure=d["stage"]).fit(),
            "an exposure",
        ),
        (lambda d: smf.poisson("y ~ age", d, offset=np.log(d["stage"])).fit(disp=0), "an offset"),
        (lambda d: smf.phreg("y ~ age", d).fit(), "hazard ratios"),
        (lambda d: smf.ols("np.log1p(y) ~ age", d).fit(), r"predicts np.log1p\(y\), and the outcome is 'y'"),
        (lambda d: smf.ols("y ~ age", d), "not fitted"),
        (lambda d: smf.ols("y ~ I(age - age.mean())", d).fit(), "changes with the other rows"),
    ],
)
def test_a_model_that_a_row_cannot_determine_is_refused(make, message):
    with pytest.raises(ModelError, match=message):
        values(make(X.assign(y=COUNTS)), X, COUNTS)


def predictions(text, link, table=TABLE):
    scorer, prepare = build(Coefficients.read(text.encode(), "model.csv", link), table)
    return scorer.predict(prepare(table))[:, 0]


LINKS = {
    "identity": sm.families.Gaussian(),
    "log": sm.families.Poisson(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "cloglog": sm.families.Binomial(sm.families.links.CLogLog()),
}


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("link", LINKS)
def test_coefficients_predict_as_statsmodels_does(link, formula):
    model = smf.glm(f"y ~ {formula}", TABLE.assign(y=DIED), family=LINKS[link]).fit()
    for text in (
        model.params.to_csv(),
        model.summary2().tables[1].to_csv(sep="\t"),
        model.params.reset_index().to_csv(),
    ):
        np.testing.assert_allclose(predictions(text, link), model.predict(TABLE), rtol=1e-9, atol=1e-12)


R_TERMS = {
    "(Intercept)": -1.5,
    "age": 0.5,
    "sexm": 0.25,
    "factor(stage)2": 1,
    "factor(stage)3": -1,
    "factor(stage)4": 2,
    "smokerTRUE": 0.75,
    "log(`blood pressure`)": 0.125,
    "I(age^2)": -0.25,
    "age:sexm": -0.5,
}
R_FORMS = {
    "coef": '"","x"\n' + "".join(f'"{term}",{value}\n' for term, value in R_TERMS.items()),
    "tidy": '"","term","estimate","std.error"\n'
    + "".join(f'"1","{t}",{v},0.1\n' for t, v in R_TERMS.items()),
    "csv2": '\ufeff"";"Estimate";"Pr(>|z|)"\r\n'
    + "".join(f'"{t}";{str(v).replace(".", ",")};0,5\r\n' for t, v in R_TERMS.items()),
    "write.table": '"x"\n' + "".join(f'"{term}" {value}\n' for term, value in R_TERMS.items()),
    "no header": "".join(f"{t},{str(v).replace('-', '−')}\n" for t, v in R_TERMS.items()),
    "printed": f"Call:\nglm(y ~ ., binomial)\n\nCoefficients:\n{'':22}Estimate Std. Error z value\n"
    + "".join(f"{t:22}{v:8.3f}      0.100   1.234 **\n" for t, v in R_TERMS.items())
    + "---\nSignif. codes:  0 '***'\n",
}


@pytest.mark.parametrize("form", R_FORMS)
def test_coefficients_are_read_as_r_writes_them(form):
    age, male = TABLE["age"], TABLE["sex"] == "m"
    sums = (
        -1.5 + 0.5 * age + 0.25 * male + np.array([0, 0, 1, -1, 2])[TABLE["stage"]] + 0.75 * TABLE["smoker"]
    )
    sums += 0.125 * np.log(TABLE["blood pressure"]) - 0.25 * age**2 - 0.5 * age * male
    np.testing.assert_allclose(predictions(R_FORMS[form], "logit"), special.expit(sums))


@pytest.mark.parametrize("level", ["(50,60]", "[50,Inf)", "yes(daily)", "white (other)", ">=65", "1"])
@pytest.mark.parametrize("term", ["sex{}", "sex[T.{}]", "C(sex)[T.{}]", "factor(sex){}"])
def test_a_level_may_hold_any_signs(term, level):
    table, term = X.assign(sex=X["sex"].map({"m": level, "f": "0"})), term.format(level)
    text = f'term,estimate\n(Intercept),0\n"{term}",1\n"{term}:age",1'
    np.testing.assert_allclose(predictions(text, "identity", table), (X["sex"] == "m") * (1 + X["age"]))


def test_a_term_that_no_row_has_and_a_lacking_intercept_warn():
    result = values(Coefficients.read(b"sexm,1\nsex_partner,2", "model.csv", "identity"), X, SCORE)
    assert ["'_partner' of 'sex'" in result.warnings[0], "no intercept" in result.warnings[1]] == [True, True]


def test_a_level_goes_to_the_longest_name_that_starts_its_term():
    table = pd.DataFrame({"age": [1.0, 2.0], "age_group": ["<65", "65+ (old)"], "age_group2": [3.0, 5.0]})
    text = "term,coef\nIntercept,0\nage,1\nage_group65+ (old),10\nage_group2,100\nage:age_group2,NA"
    assert predictions(text, "identity", table).tolist() == [301, 512]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("sex[T.Male],1", "'sex' has 2 values without a coefficient"),
        ("C(stage)[T.2],1", "'stage' has 3 values without a coefficient"),
        ("age_squared,1", "If those terms are columns of their own"),
        ("sex,1", "takes 'sex' as a number"),
        ('"poly(age, 2)1",1', "depend on the training data"),
        ("scale(age),1", "depend on the training data"),
        ("stage.L,1", "depend on the training data"),
        ('"C(stage, Sum)[S.1]",1', "depend on the training data"),
        ("I(__import__('os').getpid()),1", "is not a column"),
        ("I(9 ** 9 ** 9 * age),1", "NaN or infinity"),
        ("age,1\nage,2", "listed twice"),
        ("age,high", "needs a term and a number"),
        ("", "no term but the intercept"),
    ],
)
def test_coefficients_that_may_mean_something_else_are_refused(rows, message):
    with pytest.raises(ModelError, match=message):
        predictions(f"term,estimate\nIntercept,0\n{rows}", "identity")


def test_odds_ratios_are_not_taken_for_coefficients():
    with pytest.raises(ModelError, match=r"model\.csv: it holds ratios"):
        predictions("variable,Odds ratio\nage,1.5", "logit")


def test_a_bound_predict_gets_its_columns_in_the_order_of_training():
    model = sm.OLS(SCORE, NUMBERS).fit()
    result = values(model.predict, NUMBERS.iloc[:, ::-1], SCORE)
    right = expected(lambda rows: model.predict(rows[list(NUMBERS)]), NUMBERS, SCORE)
    assert_right(result, right[result.table.index])
