"""Try the model on a few rows of each site, so that `fushap check` finds what a run would refuse."""

from typing import Any

import pandas as pd

from data_contracts.errors import StudyError
from data_contracts.report import Problem
from data_contracts.study import Study
from fushap_lib.errors import DataError
from fushap_lib.scoring.labels import encode_outcome
from fushap_lib.scoring.model import Model
from fushap_lib.summaries.intake import coding
from fushap_lib.summaries.summary import Summary
from tasks.errors import describe
from tasks.job import options_of, schema_of
from tasks.model.copies import load_in_place

_ROWS = 100
_RECODE = "Map the site's values to the model's in sites.{}.recode."


class Trial:
    """Keeps each site's outcome, its first rows, and a row for each level of a category."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.column = study.outcome_columns[-1][1]  # the outcome, or its event
        self.samples: dict[str, pd.DataFrame] = {}
        self.outcomes: dict[str, pd.Series] = {}
        self.summaries: dict[str, Summary] = {}
        self.model: Model | None = None  # once it has run
        self.warnings: list[str] = []
        self.problems: list[Problem] = []

    def add(self, site: str, table: pd.DataFrame | Summary | None) -> None:
        if isinstance(table, Summary):
            self.summaries[site] = table
        if not isinstance(table, pd.DataFrame):
            return
        features = table.filter(list(self.study.features))
        kept = features.index < _ROWS
        for name in features:
            by_level = self.study.features[name].type == "category"
            kept |= ~(features[name] if by_level else features[name].isna()).duplicated().to_numpy()
        self.samples[site] = features[kept]
        if self.column in table:
            outcome, timed = table[self.column], self.study.timed
            self.outcomes[site] = (outcome == timed.code).astype(int) if timed else outcome

    def run(self) -> str | None:
        """Fill `problems` and `warnings`, or give the reason why the model cannot be tried here."""
        study = self.study
        complete = [site for site in study.sites_with("complete") if site in self.samples]
        if not complete:
            return "no complete site meets its contract"
        try:
            loaded, loss = load_in_place(study)
        except StudyError:
            return "its file is not here, or it can run code and is not trusted"
        except Exception as error:
            self.warnings.append(f"The model cannot be loaded here, and a run needs it: {describe(error)}")
            return "it cannot be loaded"
        # Any known value serves for a gap or a missing block.
        first = self.samples[complete[0]]
        known = {name: first[name].dropna().iloc[0] for name in first if first[name].notna().any()}
        site = complete[0]
        try:
            rows, outcome = self._filled(site, known), self.outcomes[site]
            self.model = model = Model(loaded, rows, schema_of(study), options_of(study, loss), outcome)
        except Exception as error:
            self._refuse(site, error, "The model was tried on this site's rows.")
            return None
        for site in self.samples:
            self._try(model, site, self._filled(site, known))
        for site, summary in self.summaries.items():
            try:
                coding(site, summary, model.classes)
            except DataError as error:
                self._refuse(
                    site, error, "`fushap brief` writes a brief for this model's outcome.", self.column
                )
        return None

    def _filled(self, site: str, known: dict[str, Any]) -> pd.DataFrame:
        rows, features = self.samples[site], self.study.features
        rows = rows.fillna(
            {name: known[name] for name in rows if name in known and not features[name].nullable}
        )
        return rows.assign(**{name: known.get(name) for name in features if name not in rows})[list(features)]

    def _try(self, model: Model, site: str, rows: pd.DataFrame) -> None:
        try:
            if site in self.outcomes:
                encode_outcome(self.outcomes[site], model.classes, site)
        except DataError as error:
            self._refuse(site, error, _RECODE.format(site), self.column)
        unseen = [name for name in model.columns.including(rows).unseen() if name in self.samples[site]]
        try:
            # Otherwise the model never sees a partial site's rows.
            if self.study.sites[site].role != "partial" or self.study.population is not None:
                model.predict(rows)
        except Exception as error:
            way_out = _RECODE.format(site) if unseen else "The model was tried on this site's rows."
            self._refuse(site, error, way_out, next(iter(unseen), None))
        else:
            self.warnings += [
                f"{site}: '{name}' has values that the model did not meet in training. {_RECODE.format(site)}"
                for name in unseen
            ]

    def _refuse(self, site: str, error: Exception, way_out: str, column: str | None = None) -> None:
        message = describe(error).removeprefix(f"{site}: ")
        self.problems.append(Problem(site=site, column=column, message=message, way_out=way_out))
