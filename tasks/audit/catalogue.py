"""What each step's files hold, as `fushap show` tells it. The symbols are those of docs/method.md.

A name in backticks is a column, and one in braces a kind of columns. A test holds both against stored files.
"""

_KINDS = {
    "delivered": "those delivered, under the study's names",
    "players": "one for each player (a feature or group)",
    "outcome": "y, or one for each class after the first",
    "measures": "one for each measure of the model",
    "mean": "an estimate by player, whose error is in the files of its name with _errors and _rows",
}

_PARTS_OF_A_MEAN = {
    "_errors.parquet": "What each row contributes to each player's error.",
    "_rows.parquet": (
        "The sample and cluster of each of those rows. Rows that no later step needs singly are summed by "
        "cluster, or mixed into a square root of their covariance."
    ),
}

_VERSIONS = "versions_origin says which row a line is a version of, and versions_shares what it counts for."

REMARKS = {
    "validate": "Of a site that sends a summary, only summary.json and report.json are stored.",
    "fill_gaps": f"The site again, with a line for each filled version of a row. {_VERSIONS}",
    "censoring": f"The site again, with a line for each outcome that a row may have. {_VERSIONS}",
    "density_ratio": "With a population, the weights are those of the complete rows, towards this site.",
    "row_scores": "With a population, the rows in which witnesses hide a block follow the sites' own.",
    "preliminary": (
        "Shared rows are the complete sites' and a sample of the target's. With a population, tables are "
        "numbered: members_0 is a site's corrected mean, corrections_0 a block, and testimonies_0 a block at "
        "a witness."
    ),
    "control_variates": "With a population, parts_0 is the control variate of one block at this witness.",
}

FILES = {
    "validate": {
        "table.parquet": "A row per usable row. Columns: {delivered}.",
        "incomplete.parquet": "The rows that were dropped only for a gap in a feature. Columns: {delivered}.",
        "row_numbers.parquet": (
            "A row per usable row. Columns: `row`, its number in the delivery; in a file that sites share, "
            "as it was when this site's rows last changed."
        ),
        "values.parquet": "Holds `dropped_rows`; `weightless_rows`: those of weight zero.",
        "suite.json": "Holds the expectation suite.",
        "results.json": "Holds the results of Great Expectations.",
        "report.json": "Holds the checks, counts and notes, as in the manifest's contracts.",
    },
    "density_ratio": {
        "weights.parquet": "A row for each weighted row. Columns: `weight`, with mean 1.",
        "balance.parquet": (
            "A row per recorded player. Columns: `feature`; `before`, `after`: the gap to the target's "
            "mean, in its standard deviations; `outside`: the target's share beyond the site's range."
        ),
        "values.parquet": "Holds `site`, `effective_rows`, `warnings`.",
    },
    "row_scores": {
        "rows.parquet": "A row per scored row. Columns: `site`, `role`, `cluster`.",
        "predictions.parquet": "A row per scored row. Columns: {outcome}, with the model's prediction.",
        "a.parquet": ("A row per scored row. Columns: {players}, with a(x) of the score a(x) + y·b(x)."),
        "b.parquet": "A row per scored row. Columns: {players}, with b(x).",
        "scores.parquet": (
            "A row per scored row. Columns: {players}, with the score itself, under other methods and losses "
            "that do not split."
        ),
        "refits.parquet": (
            "A row per refit, with trained_on. Columns: {players}, with its values on some common rows."
        ),
        "values.parquet": "Holds `classes`, `scoring`, `notes`, `warnings`.",
    },
    "preliminary": {
        "estimates.parquet": "The answer with no partial site: {mean}.",
        "single_site.parquet": "The complete site's plain mean: {mean}.",
        "performance_measures.parquet": (
            "A row per measure of the model, or point of a calibration curve. Columns: `measure`, `value`, "
            "`variance`, `freedom`; `by_noise`: its slope in the outcome's noise; a point's class and "
            "place: `label`, `predicted`."
        ),
        "performance_exposure.parquet": (
            "A row per probe. Columns: {measures}, with how a site's quirk there would move each."
        ),
        "complete_features.parquet": "A row per complete row. Columns: {delivered}, features only.",
        "complete_weights.parquet": "A row per complete row. Columns: `weight`.",
        "complete_versions_origin.parquet": (
            "A row per complete row. Columns: `row` that the line is a version of."
        ),
        "complete_versions_shares.parquet": "A row per complete row. Columns: `share` of that version.",
        "complete_clusters.parquet": "A row per complete row. Columns: `cluster`.",
        "outcome.parquet": "A row per complete row. Columns: {outcome}.",
        "influence.parquet": (
            "A row per complete row. Columns: {players}, with what the paper's control variates predict."
        ),
        "target_weights.parquet": "A row per shared row of the target. Columns: `weight`.",
        "target_versions_origin.parquet": "A row per shared row of the target. Columns: `row`.",
        "target_versions_shares.parquet": "A row per shared row of the target. Columns: `share`.",
        "target_clusters.parquet": "A row per shared row of the target. Columns: `cluster`.",
        "features.parquet": "A row per shared row. Columns: {delivered}, features only.",
        "fitted.parquet": "A row per shared row. Columns: {outcome}, with the outcome model m.",
        "b.parquet": "A row per shared row. Columns: {players}.",
        "probes.parquet": "A row per probe, a sample of the shared rows. Columns: `row`, its position.",
        "noise.parquet": "A row per probe. Columns: {outcome}, with the size of the outcome's noise.",
        "exposure.parquet": (
            "A row per probe. Columns: {players}, with how a site's quirk there would move the estimate."
        ),
        "rates_shares.parquet": (
            "A row per class. Columns: `share`, its base rate at the complete site, among rows like the "
            "target's."
        ),
        "rates_variances.parquet": "A row per class. Columns: `variance` of that share.",
        "values.parquet": (
            "Holds `classes`, `scoring`, `notes`, `warnings`; `complete_name`, `target_name`: the samples; "
            "`pooling`: how far pooled sites average their quirks; `brief`: as JSON, for the sites that "
            "send rows; `clusters_span`: whether sites may share clusters."
        ),
    },
    "control_variates": {
        "differences.parquet": "The control variate d: {mean}.",
        "contrast.parquet": "The difference that the screen tests. Columns: {players}.",
        "contrast_covariance.parquet": "A row per player. Columns: {players}.",
        "exposure.parquet": "A row per probe. Columns: {players}.",
        "expected_variance.parquet": (
            "A row per player. Columns: `variance` that the site's rows should add."
        ),
        "rates_shares.parquet": "A row per class. Columns: `share`, its base rate at the site.",
        "rates_variances.parquet": "A row per class. Columns: `variance` of that share.",
        "refitted.parquet": ("Under paper, d from the fit on all complete rows: {mean}."),
        "complete_values.parquet": (
            "A row per complete row or cluster. Columns: {players}, under paper: w·τ, for the permutation "
            "test."
        ),
        "site_values.parquet": (
            "A row for each of the site's rows or clusters. Columns: {players}, under paper: w·τ."
        ),
        "values.parquet": (
            "Holds `site`, `recorded`, `noise_spread`, `departure`, `warnings`; `units`, `complete_units`: "
            "independent rows or clusters; with no variate, `included` and `reason`."
        ),
    },
    "screen": {
        "values.parquet": (
            "Holds `site`, `included`, `reason`, `p_value`, `disagreeing`, `departure`, `counted`, "
            "`warnings`: the verdict on this site alone. One that fails is then compared with the others, "
            "and the run's sites.csv has the last word."
        ),
    },
    "calibrate": {
        "estimates.parquet": (
            "A row per player. Columns: `feature`, `value`; `freedom`, `preliminary_freedom`: degrees of "
            "freedom; `between_sites`: that part of the variance."
        ),
        "covariance.parquet": "A row per player. Columns: {players}.",
        "preliminary_covariance.parquet": "A row per player. Columns: {players}, with no partial site.",
        "sites.parquet": "A row per fused site. Columns: `site`, `weight`.",
        "coefficients.parquet": "A row per fused site. Columns: {players}, with δ.",
        "leave_one_out.parquet": "A row per fused site. Columns: {players}, with the values without it.",
        "by_site.parquet": (
            "A row per site of the population, and player. Columns: `site`, `feature`, `value`, "
            "`std_error`, `freedom`."
        ),
        "performance.parquet": (
            "A row per measure, as in the preliminary step. Columns: `measure`, `value`, `variance` with "
            "the allowance, `freedom`, `by_noise`, `label`, `predicted`."
        ),
        "values.parquet": (
            "Holds `spread`: the common κ, how much sites differ; `gain_freedom`, `warnings`."
        ),
    },
}


def meaning(step: str, name: str) -> str | None:
    files = FILES.get(step, {})
    for ending, text in _PARTS_OF_A_MEAN.items():
        if name.endswith(ending) and "{mean}" in files.get(name.replace(ending, ".parquet"), ""):
            return text
    return files[name].format_map(_KINDS) if name in files else None
