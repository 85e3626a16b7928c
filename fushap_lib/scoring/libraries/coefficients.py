"""A regression from a table of its coefficients, with terms spelled as R and statsmodels write them.

Nothing in the file is run: a term's arithmetic is parsed, and only the operations listed here are known.
"""

import ast
import csv
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fushap_lib.arrays import FloatArray
from fushap_lib.errors import ModelError
from fushap_lib.scoring.columns import Levels
from fushap_lib.scoring.labels import as_number, positions
from fushap_lib.scoring.libraries.base import Adapter, Sample
from fushap_lib.scoring.outputs import Scale

_INVERSE_LINKS: dict[str, Callable[[FloatArray], Any]] = {
    "identity": np.asarray,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda sums: -np.expm1(-np.exp(sums)),
}
_OPERATIONS: dict[Any, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.USub: np.negative, "I": np.asarray},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
}
_INTERCEPTS = ("(intercept)", "intercept", "const", "constant", "(constant)", "_cons")
_TERM_HEADINGS = ("term", "variable", "predictor", "parameter", "name", "feature", "index")
_ESTIMATE_HEADINGS = (
    "estimate",
    "coef",
    "coef.",
    "coefficient",
    "coefficients",
    "beta",
    "b",
    "params",
    "value",
)
_RATIO_HEADING = re.compile(
    r"(a|adjusted )?(or|hr|rr|irr)|.*(odds|hazard|risk|rate).?ratios?.*|exp\(.*", re.I
)
_QUOTED = r"`[^`]*`|Q\('[^']*'\)|Q\(\"[^\"]*\"\)"
_INTERVAL = r"[(\[][-+.\w]+, ?[-+.\w]+[)\]]"  # a level of R's `cut`, such as (50,60]
_KNOWN_CALL = r"(np\.\w+|I|poly|scale|center|standardize|bs|ns|cr|cc|rcs|cut|offset|log\w*|exp|sqrt|abs)\("
_AS_CATEGORY = re.compile(rf"(?:(?:C|factor|as\.factor|relevel)\(\s*)+({_QUOTED}|[^,()]+?)\s*[,)].*")


@dataclass(frozen=True)
class _Factor:
    """A column, one of its levels, or arithmetic on columns. A term is a product of these."""

    columns: tuple[str, ...]
    level: str | None = None
    arithmetic: Callable[[pd.DataFrame], Any] | None = None


class Coefficients(Adapter):
    """Its own adapter. `model` maps each term to its coefficient, and `kind` is the link."""

    @classmethod
    def read(cls, content: bytes, name: str, link: str) -> "Coefficients":
        try:
            text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
        try:
            lines = text.replace("−", "-").splitlines()
            model = cls(_estimates(_printed_rows(lines) or _delimited_rows(lines)), link)
            if not model.names():
                raise ModelError("it has no term but the intercept.")
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from None
        return model

    def _terms(self, columns: Iterable[Any]) -> list[tuple[float, tuple[_Factor, ...]]]:
        names = tuple(map(str, columns))
        return [(estimate, _factors(term, names)) for term, estimate in self.model.items()]

    def _listed(self, columns: Iterable[Any]) -> dict[str, list[str]]:
        """Each category's levels that have a term."""
        found: dict[str, dict[str, None]] = {}
        for _, factors in self._terms(columns):
            for factor in factors:
                if factor.level is not None:
                    found.setdefault(factor.columns[0], {})[factor.level] = None
        return {name: list(levels) for name, levels in found.items()}

    def names(self, columns: Iterable[Any] = ()) -> tuple[str, ...]:
        terms = self._terms(columns)
        return tuple(dict.fromkeys(name for _, term in terms for factor in term for name in factor.columns))

    def reads_words(self) -> bool:
        return False

    def reads_types(self) -> bool:
        return False

    def levels(self, names: Sequence[str], sample: Sample) -> dict[str, Levels]:
        found = {}
        for name, listed in self._listed(names).items():
            met = positions(sample[name].dropna().unique(), listed) if name in sample else range(len(listed))
            unmet = ", ".join(repr(level) for at, level in enumerate(listed) if at not in met)
            doubt = (
                f"The coefficients have terms for {unmet} of '{name}', which no background row has. Check "
                "their spelling, and that they are levels and not columns of their own."
            )
            found[name] = Levels(name, (), "category", doubt=doubt if unmet else "")
        return found

    def predictor(self) -> Callable[[Any], Any]:
        return self._predict

    def _predict(self, table: pd.DataFrame) -> FloatArray:
        table, sums = table.rename(columns=str), np.zeros(len(table))
        listed = self._listed(table.columns)
        codes = {name: _level_codes(name, table[name], levels) for name, levels in listed.items()}
        for estimate, factors in self._terms(table.columns):
            product: Any = estimate
            for factor in factors:
                if factor.level is not None:
                    name = factor.columns[0]
                    marks = codes[name] == listed[name].index(factor.level)
                    product = product * np.where(np.isnan(codes[name]), np.nan, marks)
                else:
                    product = product * (factor.arithmetic or _column(factor.columns[0]))(table)
            sums += product
        return np.asarray(_INVERSE_LINKS[self.kind](sums))

    def scale(self, outcome: str | None) -> Scale:
        kinds = {"identity": Scale(), "log": Scale.count("log link")}
        scale = kinds.get(self.kind, Scale.share(f"{self.kind} link"))
        if any(term.lower() in _INTERCEPTS for term in self.model):
            return scale
        if self.horizon is not None:
            return Scale(
                refusal="The coefficients have no intercept, so they give only hazard ratios or risk scores. "
                "For a Cox model, set 'link: cloglog' and add an intercept of log(-log(S)), where S is the "
                "survival at the horizon of a row whose terms are all 0."
            )
        doubt = "The coefficients have no intercept, so it was taken as 0. If the model has one, add its row."
        return Scale(scale.kind, note=scale.note, doubt=doubt)

    def linear(self, names: Sequence[str]) -> tuple[FloatArray, float] | None:
        slopes = {term: value for term, value in self.model.items() if term.lower() not in _INTERCEPTS}
        if self.kind != "identity" or tuple(names) != tuple(slopes):
            return None
        return np.array(list(slopes.values())), sum(v for t, v in self.model.items() if t not in slopes)


def _level_codes(name: str, column: pd.Series, listed: list[str]) -> FloatArray:
    """Each row's position among the listed levels: -1 at the reference level, and NaN for a gap."""
    column = column.astype("category")
    places = positions(column.cat.categories, listed)
    if (others := int((places < 0).sum())) > 1:
        raise ModelError(
            f"'{name}' has {others:,} values without a coefficient, and only one can be the reference level. "
            f"The coefficients name its levels {', '.join(map(repr, listed))}. Spell them as the data do, "
            "and give any other level a coefficient of 0. If those terms are columns of their own, add the "
            "columns."
        )
    return np.asarray(np.append(places, np.nan)[column.cat.codes])


def _column(name: str) -> Callable[[pd.DataFrame], Any]:
    def numbers(table: pd.DataFrame) -> Any:
        try:
            return table[name].astype("float64").to_numpy()
        except ValueError:
            raise ModelError(f"A term takes '{name}' as a number, but it holds words.") from None

    return numbers


# The file.


def _delimited_rows(lines: list[str]) -> list[tuple[str, str]]:
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    for separator in "\t;,":
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)]
        if rows and all(len(row) > 1 for row in rows[1:] or rows):
            break
    else:  # two columns, set apart by spaces
        pairs = (line.rsplit(None, 1) for line in lines if not line.startswith(("dtype:", "Name:")))
        rows = [[cell.strip().strip('"') for cell in pair] for pair in pairs]
    if not rows or len(rows[-1]) < 2:
        raise ModelError("it must be a table with a column of terms and a column of coefficients.")
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:  # R's write.table has no heading over the names
        rows[0].insert(0, "")
    if len(set(map(len, rows))) > 1:
        raise ModelError("its rows differ in length. Put terms that hold a comma in double quotes.")
    header = [cell.lower() for cell in rows[0]]
    term = next((header.index(word) for word in _TERM_HEADINGS if word in header), 0)
    estimate = next((header.index(word) for word in _ESTIMATE_HEADINGS if word in header[1:]), None)
    if estimate is None and any(map(_RATIO_HEADING.fullmatch, header[1:])):
        raise ModelError("it holds ratios. Give their natural logarithms, in a column headed 'estimate'.")
    others = [at for at, word in enumerate(header) if at != term and (word or at)]
    if estimate is None and len(others) != 1:
        raise ModelError("no column is headed 'estimate', 'coef' or 'coefficient'. Head the right one so.")
    estimate = others[0] if estimate is None else estimate
    headed = header[term] in ("", *_TERM_HEADINGS) or as_number(header[estimate].replace(",", ".")) is None
    return [(row[term], row[estimate].replace(",", ".")) for row in rows[headed:]]


def _printed_rows(lines: list[str]) -> list[tuple[str, str]]:
    """From a summary as R or statsmodels prints it, where each estimate ends under its heading."""
    heading = re.compile(r"\s+(Estimate|coef)(?= +(Std\. Error|std err))")
    start = next((at for at, line in enumerate(lines) if heading.match(line)), None)
    if start is None or (found := heading.match(lines[start])) is None:
        return []
    rows = []
    for line in (
        lines[start + 1 + lines[start + 1 :][:1][0].startswith("---") :] if lines[start + 1 :] else ()
    ):
        if not line.strip() or line.startswith(("---", "===")):
            break
        term, _, estimate = line[: found.end()].rpartition(" ")
        if not term.strip() or line[found.end() : found.end() + 1].strip():
            raise ModelError(
                "its columns are out of line. Paste the summary as it was printed, or save a CSV."
            )
        rows.append((term.strip(), estimate))
    return rows


def _estimates(rows: list[tuple[str, str]]) -> Mapping[str, float]:
    estimates: dict[str, float] = {}
    for term, text in rows:
        # R prints NA for a term that it dropped, and predicts without it.
        estimate = 0.0 if text == "NA" else None if text.lower() in ("true", "false") else as_number(text)
        if estimate is None or not term:
            raise ModelError(f"each row needs a term and a number, and '{term}' has '{text}'.")
        if term in estimates:
            raise ModelError(f"the term '{term}' is listed twice.")
        estimates[term] = estimate
    return estimates


# The terms.


@cache
def _factors(term: str, columns: tuple[str, ...]) -> tuple[_Factor, ...]:
    if term.lower() in _INTERCEPTS:
        return ()
    if term in columns:
        return (_Factor((term,)),)
    # Brackets and quotes are blanked, so that a colon inside them does not end a factor.
    blanked = re.sub(f"{_QUOTED}|{_INTERVAL}", lambda found: "_" * len(found[0]), term)
    while (flat := re.sub(r"\([^()]*\)|\[[^\[\]]*\]", lambda found: "_" * len(found[0]), blanked)) != blanked:
        blanked = flat
    cuts = [-1, *(found.start() for found in re.finditer("[:*×]", blanked)), len(term)]
    return tuple(_factor(term[start + 1 : stop].strip(), columns) for start, stop in pairwise(cuts))


def _factor(text: str, columns: tuple[str, ...]) -> _Factor:
    if text in columns:
        return _Factor((text,))
    if not re.match(_KNOWN_CALL, text) and (found := re.fullmatch(rf"({_QUOTED}|[\w.]+)({_INTERVAL})", text)):
        return _Factor((_unquoted(found[1]),), found[2])
    variable, level = _variable_and_level(text, columns)
    if (
        not variable
        or re.match(r"\.[LQC]$|\^\d+$", level or "")
        or re.search(r"\[[SDH]\.|\[\.|\[mean\]", text)
    ):
        raise _unknown(text)
    if category := _AS_CATEGORY.fullmatch(variable):
        if level is None or re.search(r"\b(Sum|Poly|Diff|Helmert|labels|contr\.(?!treatment))", variable):
            raise _unknown(text)
        return _Factor((_unquoted(category[1]),), level)
    if (
        variable in columns
        or not re.match(r"[\w.]+\(" if columns else _KNOWN_CALL, variable)
        or re.fullmatch(_QUOTED, variable)
    ):
        return _Factor((_unquoted(variable),), level)
    names: list[str] = []
    try:
        source = re.sub(r"`(.*?)`", lambda name: f"Q({name[1]!r})", variable).replace("^", "**")
        compute = _arithmetic(ast.parse(source, mode="eval").body, names)
    except (SyntaxError, KeyError, ValueError, RecursionError):
        raise _unknown(text) from None
    if level is None:
        return _Factor(tuple(names), arithmetic=compute)
    if level.lower() not in ("true", "false"):
        raise _unknown(text)
    return _Factor(
        tuple(names), arithmetic=lambda table: 1 - np.abs(compute(table) - (level.lower() == "true"))
    )


def _variable_and_level(text: str, columns: tuple[str, ...]) -> tuple[str, str | None]:
    """statsmodels writes sex[T.male]. R writes sexmale, which only the columns' names can take apart."""
    starts = [name for name in columns if name and text.casefold().startswith(name.casefold())]
    end = max(map(len, starts), default=0)
    if found := re.match(_QUOTED, text):
        end = found.end()
    elif found := re.match(r"(C|I|factor|as\.factor|relevel)\(" if end else r"[\w.]+\(", text) or re.match(
        rf"(np\.)?({'|'.join(name for name in _OPERATIONS if isinstance(name, str))})\(", text
    ):
        depths = np.cumsum([(letter == "(") - (letter == ")") for letter in text[found.end() :]])
        end = found.end() + int(np.argmax(depths < 0)) + 1 if (depths < 0).any() else len(text)
    elif (found := re.match(r"[^\[\]=]+(?=\[.*\]$|=)", text)) and (
        not end or text[found.end() :].startswith("[T.")
    ):
        end = found.end()
    variable, rest = text[: end or None], text[end or len(text) :]
    if found := re.fullmatch(r"\[(?:T\.)?(.*)\]|=(.+)", rest):
        return variable, found[1] or found[2]
    return variable, rest or None


def _arithmetic(node: ast.expr, names: list[str]) -> Callable[[pd.DataFrame], Any]:
    """A function of a table. It adds the columns that it reads to `names`."""
    if isinstance(node, ast.Constant):
        return lambda table, number=float(str(node.value)): number  # type: ignore[misc]
    if re.fullmatch(rf"{_QUOTED}|[\w.]+", source := ast.unparse(node)):
        names.append(_unquoted(source))
        return _column(names[-1])
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        operation, operands = _OPERATIONS[re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))], node.args
    elif isinstance(node, ast.BinOp):
        operation, operands = _OPERATIONS[type(node.op)], [node.left, node.right]
    elif isinstance(node, ast.UnaryOp):
        operation, operands = _OPERATIONS[type(node.op)], [node.operand]
    elif isinstance(node, ast.Compare) and len(node.ops) == 1:
        operation, operands = _OPERATIONS[type(node.ops[0])], [node.left, *node.comparators]
    else:
        raise ValueError
    parts = [_arithmetic(operand, names) for operand in operands]

    def compute(table: pd.DataFrame) -> Any:
        values = [part(table) for part in parts]
        with np.errstate(all="ignore"):  # a gap stays one, also through a comparison
            return np.where(np.isnan(reduce(np.add, values)), np.nan, operation(*values))

    return compute


def _unquoted(name: str) -> str:
    return name.strip("`") if name.startswith("`") else name[3:-2] if re.fullmatch(_QUOTED, name) else name


def _unknown(text: str) -> ModelError:
    return ModelError(
        f"the term '{text}' is not a column, a level against a reference, or plain arithmetic. Splines, "
        "poly(), scale() and other contrasts depend on the training data: deliver their values as columns, "
        "or write the model as a function."
    )
