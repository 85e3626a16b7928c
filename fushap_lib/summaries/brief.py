"""The brief: the scales on which a site measures its features, and the population's means on them."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, JsonValue

from fushap_lib.errors import OptionError
from fushap_lib.options import Gaps
from fushap_lib.schema import Schema
from fushap_lib.summaries.document import Document, Part, Real, Share

MOST_LEVELS, MOST_CLASSES = 30, 50
# In standard deviations. Balance and products look no further than NEAR, and nothing further than FAR.
NEAR, FAR = 3.0, 8.0

# A feature, and a function of it: "value", "near", "square" and "bend 1" to "bend 3" of a number, or a *mark*
# that is 0 or 1: "gap", "low" and "high" of a number, and "= " with a level, or "other", of a category.
Factor = tuple[str, str]
# A column of the site's regression: one factor, or the product of two.
Term = Annotated[tuple[Factor, ...], Field(min_length=1, max_length=2)]


class Scale(Part):
    """`near` and `square` are the population's means of those factors. `bends` are in standard deviations."""

    mean: Real
    sd: Annotated[float, Field(ge=1e-100, le=1e100)]
    bends: Annotated[tuple[Annotated[float, Field(gt=-FAR, lt=FAR)], ...], Field(max_length=3)]
    near: Annotated[float, Field(ge=-NEAR, le=NEAR)]
    square: Annotated[float, Field(ge=0, le=NEAR**2 / 2)]


class Number(Part):
    """It has no `scale` if it hardly varies in the population."""

    type: Literal["number", "date", "duration"]
    scale: Scale | None
    gap_share: Share | None  # None unless the model takes its gaps


class Category(Part):
    """The shares of the levels that enough rows have. A gap is the level ""."""

    type: Literal["category"] = "category"
    shares: Annotated[dict[str, Share], Field(max_length=MOST_LEVELS)]
    nullable: bool


class Brief(Document):
    """What a site needs to make a `Summary`: aggregates of the population, and nothing of the model.

    Attributes:
        worth: how many equally weighted rows the aggregates rest on.
        contract: from `fushap brief`, what the site's export must be like.
    """

    noun: ClassVar[str] = "brief"

    features: Annotated[
        dict[str, Annotated[Number | Category, Field(discriminator="type")]], Field(min_length=1)
    ]
    groups: dict[str, tuple[str, ...]]
    worth: Annotated[float, Field(ge=1, le=1e12)]
    classes: Annotated[tuple[str, ...], Field(min_length=2, max_length=MOST_CLASSES)] | None = None
    weight: str | None = None
    gaps: Gaps = "drop"
    contract: dict[str, JsonValue] | None = None

    def faults(self) -> Iterator[str]:
        for name, feature in self.features.items():
            if isinstance(feature, Category) and sum(feature.shares.values()) > 1 + 1e-6:
                yield f"the shares of {name!r} add up to more than 1"
        if self.classes and len(set(self.classes)) < len(self.classes):
            yield "it names a class twice"
        try:
            self.as_schema()
        except OptionError:
            yield "its groups do not fit its features"

    def as_schema(self, given: Any = None) -> Schema:
        features = self.features.items()
        return Schema(
            tuple(self.features),
            frozenset(name for name, each in features if isinstance(each, Category)),
            frozenset(
                name
                for name, each in features
                if (each.nullable if isinstance(each, Category) else each.gap_share is not None)
            ),
            self.groups,
            {name: each.type for name, each in features if each.type in ("date", "duration")},
            given,
        )

    def means(self, name: str) -> dict[Factor, float]:
        """The population's, of the feature's factors on which a site is balanced."""
        feature, means = self.features[name], {}
        if isinstance(feature, Category):
            means = {f"= {level}": share for level, share in feature.shares.items()}
            means["other"] = max(1 - sum(means.values()), 0)
        else:
            means |= (
                {} if feature.scale is None else {"near": feature.scale.near, "square": feature.scale.square}
            )
            means |= {} if feature.gap_share is None else {"gap": feature.gap_share}
        return {(name, part): mean for part, mean in means.items()}

    def factors(self, name: str) -> set[Factor]:
        """All that the feature has."""
        feature, parts = self.features[name], []
        if isinstance(feature, Number) and feature.scale is not None:
            parts = ["value", "low", "high", *(f"bend {k + 1}" for k in range(len(feature.scale.bends)))]
        return {*self.means(name), *((name, part) for part in parts)}


def is_mark(factor: Factor) -> bool:
    return not factor[1].startswith(("value", "near", "square", "bend"))
