"""The study file as typed settings. The descriptions are what an editor shows, through the JSON Schema."""

from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    PlainValidator,
    Tag,
    TypeAdapter,
    WithJsonSchema,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from data_contracts.study import fields
from data_contracts.study.fields import Codes, Count, Duration, Name, Names, Number, Share, Values
from fushap_lib.options import Calibration, Gaps, Link, LossName, Options, Removal, Role, TimeToEvent
from fushap_lib.registry import METHODS

MAX_INCOMPLETE = 0.05
Use = Literal["feature", "outcome", "time", "event", "cluster", "weight"]  # of a column
# Looked up when a study is read, so that a method needs no more than its line in the registry.
Method = Annotated[
    str,
    BeforeValidator(lambda name: TypeAdapter(Literal[tuple(METHODS)]).validate_python(name)),
    WithJsonSchema({"enum": list(METHODS), "type": "string"}),
]


def _mapping_or_not(value: Any) -> str:
    """Pick one branch of a union, so that a mistake draws one message and not one for each branch."""
    return "(mapping)" if isinstance(value, dict | BaseModel) else "(plain)"


MAPPING, PLAIN, EITHER = Tag("(mapping)"), Tag("(plain)"), Discriminator(_mapping_or_not)


def _short_for(key: str, schema: Any) -> BeforeValidator:
    """Let one value stand for the mapping {key: value}."""
    return BeforeValidator(
        lambda value: {key: value} if isinstance(value, str | int | float) else value,
        json_schema_input_type=schema,
    )


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, defer_build=True)


class Column(Settings):
    """What a column may hold."""

    type: Literal["number", "category"] | None = None
    """Without it: a category if `values` is given, a number if `min` or `max` is, else as found."""
    min: Number | None = None
    """The least value allowed, after `scale`."""
    max: Number | None = None
    """The greatest value allowed, after `scale`."""
    values: Values | None = None
    """A category's values, spelled as the model knows them."""

    @model_validator(mode="before")
    @classmethod
    def _implied_type(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("type") is None:
            if data.get("values") is not None:
                return data | {"type": "category"}
            if data.get("min") is not None or data.get("max") is not None:
                return data | {"type": "number"}
        return data


class Feature(Column):
    """An input of the model."""

    type: Literal["number", "category", "date"] = "number"  # type: ignore[assignment]
    """Without it: a category if `values` is given, else a number."""
    nullable: bool = False
    """The model takes gaps in this feature, so rows with one are kept."""
    label: Name | None = None
    """What reports call the feature, in place of its column's name."""


class Outcome(Column):
    """What the model predicts."""

    name: Name
    """The outcome's column."""

    def for_library(self) -> str:
        return self.name


class TimedOutcome(Settings):
    """A time to event. The model gives the risk of the event by the horizon."""

    time: Name
    """The column of the time from the start of follow-up to the event, or to the last contact."""
    event: Name
    """The column that is 0 for a censored row, and 1 for the event."""
    horizon: fields.Horizon
    """The time by which the model gives the risk, in the units of `time`."""
    competing: fields.EventCodes = ()
    """The codes of events that rule the outcome out. The event has the least other code above 0."""

    def for_library(self) -> TimeToEvent:
        return TimeToEvent(self.time, self.event, self.horizon, self.competing)

    @property
    def code(self) -> int:
        return self.for_library().code


def _kind_of_outcome(value: Any) -> str:
    timed = isinstance(value, dict) and not value.keys().isdisjoint(TimedOutcome.model_fields)
    return "(timed)" if timed or isinstance(value, TimedOutcome) else "(plain)"


AnyOutcome = Annotated[
    Annotated[Outcome, _short_for("name", Outcome | str), PLAIN] | Annotated[TimedOutcome, Tag("(timed)")],
    Discriminator(_kind_of_outcome),
]


class Model(Settings):
    """The trained model: a file, a function, or a table of coefficients."""

    path: fields.FilePath | None = None
    """A skops, XGBoost, LightGBM, CatBoost, joblib or pickle file, relative to the study file."""
    function: fields.FunctionName | None = None
    """module:name of a function of a DataFrame of features."""
    trusted: bool = False
    """Allow a model that can run code: a joblib or pickle file, or a function."""
    coefficients: fields.FilePath | None = None
    """A table of a regression's terms and coefficients, as R or statsmodels writes it. It runs no code."""
    link: Link | None = None
    """The link function of the coefficients."""

    @property
    def file(self) -> str | None:
        return self.path or self.coefficients


class LossFunction(Settings):
    """A loss of your own."""

    function: fields.FunctionName
    """module:name of a function of (outcomes, predictions) that returns one loss per row."""
    trusted: bool = False
    """Allow the function's code to run."""


class Scale(Settings):
    """The study's value is the file's value times `factor`, plus `offset`."""

    factor: Number = 1.0
    offset: Number = 0.0


Recode = Annotated[
    Annotated[dict[str, fields.OneValue | None], MAPPING] | Annotated[fields.ComparisonText, PLAIN], EITHER
]
MissingCodes = Annotated[Annotated[dict[Name, Codes], MAPPING] | Annotated[Codes, PLAIN], EITHER]


class Reading(Settings):
    """How a site's files are read."""

    sheet: fields.OneValue | None = None
    """A workbook's sheet, by its name or by its position from 1."""
    columns: Names | None = None
    """The names of all columns, in order, for a file with no header row."""
    rename: dict[Name, Name] = {}
    """The file's name for a column: the study's name for it."""
    recode: dict[Name, Recode] = {}
    """Per column, the file's value: the study's value. Or a comparison such as 'num > 0', giving 1 or 0."""
    scale: dict[Name, Annotated[Scale, _short_for("factor", Scale | float)]] = {}
    """Per column, the factor (or factor and offset) that turns the file's units into the study's."""
    missing_codes: MissingCodes = ()
    """Values that mean a gap: a list for all columns, or a list per column."""
    where: dict[Name, Codes] = {}
    """Keep the rows with this value in each column, or one of these, or that meet such as '>= 2015-01-01'."""
    encoding: fields.Encoding | None = None
    """The text encoding, such as cp1250, where it cannot be detected."""
    separator: fields.Separator | None = None
    """The character between cells, or the word tab or space, where it cannot be detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where it cannot be detected."""
    day_first: bool | None = None
    """Whether 01/02/2026 is the first of February, where no other date shows it."""


class Pooled(Reading):
    """One file that holds the rows of many sites. Its settings apply to each of them."""

    path: fields.FilePaths
    """A file, a glob or a list of them, relative to the study file."""
    site_column: Name
    """The column that names each row's site."""


class Site(Reading):
    """One site and its delivery."""

    role: Role
    """complete: outcome and all features. partial: outcome and some. target: the population of interest."""
    path: fields.FilePaths | None = None
    """A file, a glob or a list of them, relative to the study file. Without it, the `pooled` file."""
    summary: fields.FilePath | None = None
    """In place of `path`, for a partial site that keeps its rows: the file from `fushap summarize`."""
    missing: Names = ()
    """The features or groups that a partial site does not record."""
    align_on: Names | None = None
    """The features on which the site is reweighted to the target: all it records by default, [] for none."""
    max_stray: Share = 0.0
    """The share of rows in which a missing feature may hold values, which are ignored and counted."""
    max_incomplete: Share | None = None
    """This site's own `max_incomplete`."""
    min_rows: Count | None = None
    """This site's own `min_rows`."""
    max_age: Duration | None = None
    """This site's own `max_age`."""


def _features(value: Any) -> Any:
    if isinstance(value, list | tuple):
        names = [fields.as_text(name) for name in value]
        if not all(isinstance(name, str) for name in names):
            raise ValueError(
                "must be a list of names, or a mapping such as 'age: {type: number}' with no dashes"
            )
        if len(set(names)) < len(names):
            raise ValueError(f"names '{max(names, key=names.count)}' more than once")
        value = dict.fromkeys(names)
    if isinstance(value, dict):
        return {
            name: {} if spec is None else {"type": spec} if isinstance(spec, str) else spec
            for name, spec in value.items()
        }
    return value


Features = Annotated[
    dict[Name, Feature],
    BeforeValidator(
        _features,
        json_schema_input_type=dict[str, Feature | Literal["number", "category", "date"] | None] | list[Name],
    ),
]


Population = Annotated[
    Literal["all"] | tuple[Name, ...],
    PlainValidator(fields.population, json_schema_input_type=Literal["all"] | list[Name] | Name),
    PlainSerializer(lambda value: value),
]


class Study(Settings):
    """A fushap study: the model, its features, the sites and the options."""

    name: Name = "study"
    """The study's title. By default, the study file's name."""
    outcome: AnyOutcome
    """The outcome's column; a mapping with its name, type and values; or its time, event and horizon."""
    model: Annotated[Model, _short_for("path", Model | str)]
    """The trained model."""
    features: Features = {}
    """The model's inputs. By default its own names, else all columns of the complete site but the outcome."""
    sites: Annotated[dict[Name, Site], Field(min_length=1)]
    """The sites, by name."""
    pooled: Pooled | None = None
    """The file of the sites that have no `path`."""
    where: dict[Name, Codes] = {}
    """A `where` that holds at every site, beside its own."""
    population: Population | None = None
    """Whom the answer is about: all, or some labelled sites. By default the target, else the complete."""
    gaps: Gaps = Options.gaps
    """Whether a row with a gap in a feature is dropped, or counts with the gap filled."""
    trained_on: Names = ()
    """The complete sites whose rows the model was trained on. Refits of it then score those rows."""
    groups: dict[Name, fields.SomeNames] = {}
    """Names for sets of features that play as one."""
    loss: Annotated[Annotated[LossFunction, MAPPING] | Annotated[LossName, PLAIN], EITHER] | None = None
    """By default log_loss for a classifier, else squared_error."""
    classes: Values | None = None
    """The order of the probabilities, for a model that does not say."""
    removal: Removal = Options.removal
    """How a feature is taken out of a coalition."""
    coalitions: Count | None = None
    """Sample this many coalitions from the kernel and solve the WLS, as the paper does."""
    exact: bool = Options.exact
    """Use every coalition and every background row, or refuse and state the cost."""
    screen: bool = Options.screen
    """Test each partial site, and leave out those that disagree."""
    alpha: fields.Level | None = None
    """The screen's level: 0.05 for the method paper, else 0.001."""
    permutations: Count = Options.permutations
    """Permutations in the screen of the method paper."""
    calibration: Calibration | None = None
    """per_site for the method paper, else per_feature."""
    cluster: Name | None = None
    """A column whose equal values mark dependent rows, such as a patient or a day."""
    weight: Name | None = None
    """A column of sampling weights. A site without it counts as unweighted."""
    method: Method = Options.method
    """The estimator, or a baseline."""
    seed: fields.Seed = Options.seed
    """The seed of every random draw."""
    max_incomplete: Share | None = None
    """The share of a site's rows that may have a gap: by default 0.05, and any with `gaps: use`."""
    min_rows: Count | None = None
    """The fewest usable rows at a site: by default 50 at the only complete site, else 10."""
    max_age: Duration | None = None
    """Warn of a site whose delivery has not changed for this long, such as 30d."""
    on_contract_failure: Literal["fail", "exclude"] = "fail"
    """exclude leaves out a partial site whose delivery is bad or absent, and publishes the rest."""
    folder: SkipJsonSchema[Path] = Field(default=Path(), exclude=True, repr=False)
    """Where the study file lies. Paths are relative to it, and it is never serialised."""

    @model_validator(mode="before")
    @classmethod
    def _implied_limit(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("max_incomplete") is None and data.get("gaps") != "use":
            return data | {"max_incomplete": MAX_INCOMPLETE}
        return data

    @property
    def timed(self) -> TimedOutcome | None:
        """The outcome, if it is a time to event."""
        return self.outcome if isinstance(self.outcome, TimedOutcome) else None

    @property
    def horizon(self) -> float | None:
        return self.timed.horizon if self.timed else None

    @property
    def outcome_columns(self) -> list[tuple[Use, str, Column]]:
        """What a labelled site sends as the outcome."""
        if isinstance(outcome := self.outcome, Outcome):
            return [("outcome", outcome.name, outcome)]
        # One column cannot be both, which is reported as a conflict.
        code = outcome.code if outcome.time != outcome.event else 1
        codes = tuple(sorted({0, code, *outcome.competing}))
        return [("time", outcome.time, Column(min=0)), ("event", outcome.event, Column(values=codes))]

    @property
    def other_columns(self) -> list[tuple[Use, str, Column]]:
        """The columns that any site sends to say how its rows were drawn."""
        found: list[tuple[Use, str | None, Column]]
        found = [("cluster", self.cluster, Column()), ("weight", self.weight, Column(min=0))]
        return [(part, name, column) for part, name, column in found if name is not None]

    @property
    def summaries(self) -> tuple[str, ...]:
        """The sites that send a summary in place of their rows."""
        return tuple(name for name, site in self.sites.items() if site.summary is not None)

    def sites_with(self, *roles: Role) -> list[str]:
        return [name for name, site in self.sites.items() if site.role in roles]

    def expand(self, names: Iterable[str]) -> list[str]:
        """Features, with each group's name replaced by its members."""
        return list(dict.fromkeys(column for name in names for column in self.groups.get(name, (name,))))

    def missing_at(self, site: str) -> list[str]:
        """The features in a site's missing block."""
        return self.expand(self.sites[site].missing)

    def pooled_at(self, site: str) -> Pooled | None:
        """The pooled file, if the site's rows are in it."""
        return None if self.sites[site].path or self.sites[site].summary else self.pooled

    def paths_at(self, site: str) -> tuple[str, ...]:
        if (summary := self.sites[site].summary) is not None:
            return (summary,)
        return (self.pooled_at(site) or self.sites[site]).path or ()

    def max_age_at(self, site: str) -> timedelta | None:
        age = self.sites[site].max_age or self.max_age
        return None if age is None else fields.parse_duration(age)
