"""The coordinator's side of a summary: the brief, and the summaries against the population of today."""

from data_contracts.checks.reading import Reader
from data_contracts.checks.validation import Delivery, validate_site
from data_contracts.report import Problem
from data_contracts.study import Study
from data_contracts.study.briefing import BriefContract, study_in
from data_contracts.study.settings import Outcome
from fushap_lib.errors import DataError
from fushap_lib.exchange import brief_for
from fushap_lib.options import option_conflicts
from fushap_lib.population import reference_rows
from fushap_lib.site import Site, is_category
from fushap_lib.steps.fill_gaps import with_gaps_filled
from fushap_lib.summaries.brief import MOST_CLASSES, Brief
from fushap_lib.summaries.disclosure import LEAST_COUNT
from fushap_lib.summaries.intake import SummarySite, age_warning, check_levels
from tasks.errors import UsageError
from tasks.inputs import site_of
from tasks.job import schema_of
from tasks.model.trial import Trial


class Population:
    """Takes the deliveries one by one, and keeps the summaries and the rows that they are weighted to."""

    def __init__(self, study: Study) -> None:
        self.study, self.names = study, study.sites_with("target") or study.sites_with("complete")
        self.deliveries: dict[str, Delivery] = {}

    def add(self, site: str, delivery: Delivery) -> None:
        if delivery.report.passed and (site in self.names or delivery.summary is not None):
            self.deliveries[site] = delivery

    def sites(self) -> list[Site]:
        return [site_of(self.study, name, self.deliveries[name]) for name in self.names]

    def judge_summaries(self) -> tuple[list[Problem], list[str]]:
        """What `density_ratio` would refuse, and warn of. Nothing, unless the whole population is here."""
        study, names = self.study, [name for name in self.study.summaries if name in self.deliveries]
        if not names or study.population is not None or not self.deliveries.keys() >= set(self.names):
            return [], []
        sites = self.sites()
        if study.gaps == "use":
            sites = [with_gaps_filled(site, schema_of(study)) for site in sites]
        rows, problems, warnings = reference_rows(sites, study.seed), [], []
        for name in names:
            site = site_of(study, name, self.deliveries[name])
            assert isinstance(site, SummarySite)
            try:
                check_levels(site, rows)
                warnings += list(age_warning(site, rows))
            except DataError as error:
                message, way_out = str(error).removeprefix(f"{name}: "), "`fushap brief` writes one."
                problems.append(Problem(site=name, message=message, way_out=way_out))
        return problems, warnings


class Briefing:
    """Reads what one site's brief needs: the population, and a complete site for the outcome's classes."""

    def __init__(self, study: Study, site: str) -> None:
        if (role := study.sites[site].role) != "partial":
            raise UsageError(f"{site} is a {role} site, and only a partial site can send a summary.")
        self.study, self.site, self.population = study, site, Population(study)
        self.problems: list[Problem] = []
        self.warnings = list(self._conflicts())
        self.trial, reader = Trial(study), Reader(study)
        for name in dict.fromkeys([*self.population.names, *study.sites_with("complete")]):
            delivery = validate_site(study, name, reader=reader)
            self.population.add(name, delivery)
            self.trial.add(name, delivery.table)
            if name in self.population.names:
                self.problems += delivery.report.problems
                self.warnings += delivery.report.warnings

    def brief(self) -> Brief:
        """Only without `problems`."""
        study = self.study
        brief = brief_for(
            self.population.sites(),
            schema_of(study),
            weight=study.weight,
            gaps=study.gaps,
            classes=self._classes(study.outcome) if isinstance(study.outcome, Outcome) else None,
        )
        brief = brief.model_copy(update={"contract": BriefContract.of(study, self.site).as_json()})
        study_in(Brief.from_json(brief.to_json()))  # what the site would refuse is refused here
        return brief

    def _conflicts(self) -> list[str]:
        """What the study would refuse once the site sends a summary."""
        site = self.study.sites[self.site].model_copy(update={"summary": "", "path": None})
        later = self.study.model_copy(update={"sites": self.study.sites | {self.site: site}})
        return [f"This study could not use the summary: {text}" for _, text in option_conflicts(later)]

    def _classes(self, outcome: Outcome) -> list[object] | None:
        """Only the model knows whether numbers are classes. Without it, the study and the rows must tell."""
        if self.study.classes:
            return list(self.study.classes)
        self.trial.run()
        if self.trial.model is not None:
            return None if self.trial.model.classes is None else list(self.trial.model.classes)
        if outcome.values:
            return list(outcome.values)
        for column in self.trial.outcomes.values():
            counts = column.value_counts()
            if is_category(column) or outcome.type == "category":
                if counts.min() < LEAST_COUNT:  # a brief names no level that few rows have
                    raise UsageError(f"outcome: list the `values` of '{outcome.name}', which a brief needs.")
                return sorted(counts.index)
            if len(counts) == 2 or len(counts) > MOST_CLASSES or outcome.type == "number":
                return None
        self.warnings.append(
            f"The model could not be asked, so the brief takes '{outcome.name}' as a number. If it has "
            "more than two classes, or words, list its `values` and write the brief again."
        )
        return None
