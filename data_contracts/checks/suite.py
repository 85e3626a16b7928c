"""A site's expectation suite: generated from its contract, and run by Great Expectations."""

import os
import sys
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from data_contracts.study.contract import Contract, Term

PRESENT = "is present"
NUMERIC = "is a number"
IN_RANGE = "is finite and in range"
DECLARED = "is a declared category"
FILLED = "has no gap"
ABSENT = "is absent or empty"
COMPLETE = "few rows have gaps"
ENOUGH = "has enough rows"

# Anything more detailed would hold the rows' values.
_COUNTS_ONLY = {"result_format": "BASIC", "partial_unexpected_count": 0}
_ONE_AT_A_TIME = threading.Lock()  # a context makes itself the current one of the whole process


@dataclass(frozen=True)
class Rule:
    """One expectation, under the name that reports give it. `column` is None for the whole table."""

    check: str
    column: str | None
    expectation: str
    arguments: Mapping[str, Any]


@dataclass(frozen=True)
class Verdict:
    passed: bool
    checked: int | None
    failing: int | None


def warm_up() -> None:
    """Import Great Expectations, which takes seconds, with its usage reporting off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    with _ONE_AT_A_TIME:
        import great_expectations  # noqa: F401


def added_columns(contract: Contract) -> tuple[str, str]:
    """The names of two added columns: 1 in the rows that have no gap, and 1 in the rows that are kept."""
    alike = not contract.uses_gaps and contract.role != "target"  # then one column serves
    names = "(row has no gap)", "(row has no gap)" if alike else "(row is kept)"
    while any(name in contract.names for name in names):
        names = f"({names[0]})", f"({names[1]})"
    return names


def rules_for(contract: Contract) -> list[Rule]:
    rules = [rule for term in contract.terms for rule in _term_rules(term)]
    for name in contract.missing:
        mostly = round(1 - contract.max_stray, 12)
        rules.append(Rule(ABSENT, name, "ExpectColumnValuesToBeNull", {"column": name, "mostly": mostly}))
    whole, kept = added_columns(contract)
    if contract.max_incomplete is not None:
        limit = {"column": whole, "mostly": round(1 - contract.max_incomplete, 12)}
        rules.append(Rule(COMPLETE, None, "ExpectColumnValuesToNotBeNull", limit))
    least = {"column": kept, "min_value": contract.min_rows}
    return [*rules, Rule(ENOUGH, None, "ExpectColumnSumToBeBetween", least)]


def run_suite(
    contract: Contract, batches: Sequence[tuple[pd.DataFrame, Sequence[Rule]]]
) -> tuple[dict[str, Any], dict[str, Any], dict[tuple[str, str | None], Verdict]]:
    """Run each batch's rules on its table. Returns the whole suite, the results, and the verdicts."""
    warm_up()
    import great_expectations as gx
    from great_expectations.core import ExpectationSuiteValidationResult
    from great_expectations.data_context.types.base import ProgressBarsConfig

    def suite(rules: Sequence[Rule]) -> Any:
        expectations = [
            getattr(gx.expectations, rule.expectation)(
                **rule.arguments, meta={"check": rule.check, "column": rule.column}
            )
            for rule in rules
        ]
        return gx.ExpectationSuite(contract.site, expectations=expectations)

    rules = rules_for(contract)
    results: dict[tuple[str, str | None], Any] = {}
    with _ONE_AT_A_TIME:
        context: Any = gx.get_context(mode="ephemeral")
        context.variables.progress_bars = ProgressBarsConfig(globally=False)
        asset = context.data_sources.add_pandas("site").add_dataframe_asset("delivery")
        whole = asset.add_batch_definition_whole_dataframe("whole")
        for frame, chosen in batches:
            if chosen:
                outcome = whole.get_batch({"dataframe": frame}).validate(
                    suite(chosen), result_format=_COUNTS_ONLY
                )
                for result in outcome.results:
                    meta = result.expectation_config.meta
                    if result.exception_info.get("raised_exception", True):
                        # Its text may quote a cell.
                        raise RuntimeError(f"Great Expectations could not check '{meta['check']}'.")
                    results[meta["check"], meta["column"]] = result
        # The context keeps its last batch, and lives on as the current one.
        context.data_sources.delete("site")
        suite_json = suite(rules).to_json_dict()
    ordered = [results[key] for rule in rules if (key := (rule.check, rule.column)) in results]
    passed = sum(bool(result.success) for result in ordered)
    statistics = {
        "evaluated_expectations": len(ordered),
        "successful_expectations": passed,
        "unsuccessful_expectations": len(ordered) - passed,
        "success_percent": 100 * passed / len(ordered) if ordered else None,
    }
    summary: Any = ExpectationSuiteValidationResult(
        0 < passed == len(ordered), ordered, contract.site, None, statistics
    )
    return suite_json, summary.to_json_dict(), {key: _verdict(result) for key, result in results.items()}


def _term_rules(term: Term) -> list[Rule]:
    column = {"column": term.name}
    if term.part == "weight":  # a site may do without weights, but no row of a site that has them
        rules = [Rule(FILLED, term.name, "ExpectColumnValuesToNotBeNull", column)]
    else:
        rules = [Rule(PRESENT, term.name, "ExpectColumnToExist", column)]
    if term.type == "number" or (term.type is None and term.part == "outcome"):
        # Without both bounds, Great Expectations lets infinity pass.
        bounds = {
            "min_value": -sys.float_info.max if term.min is None else term.min,
            "max_value": sys.float_info.max if term.max is None else term.max,
        }
        rules.append(Rule(NUMERIC, term.name, "ExpectColumnTypeToBe", column | {"type_": "float64"}))
        rules.append(Rule(IN_RANGE, term.name, "ExpectColumnValuesToBeBetween", column | bounds))
    elif term.values is not None:
        values = {"value_set": list(term.values)}
        rules.append(Rule(DECLARED, term.name, "ExpectColumnValuesToBeInSet", column | values))
    return rules


def _verdict(result: Any) -> Verdict:
    counts = result.result
    checked = (
        counts["element_count"] - (counts.get("missing_count") or 0) if "element_count" in counts else None
    )
    return Verdict(bool(result.success), checked, counts.get("unexpected_count"))
