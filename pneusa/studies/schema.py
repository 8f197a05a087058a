"""The keys of a study file."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, StrictFloat, field_validator, model_validator

from pneusa.config import listed
from pneusa.config.schema import Listed, Named, Schema, invalid

Settings = dict[str, Any]


class Selection(Schema):
    """Take `key` from the best cell of `group`, among those that agree on the labels `per`."""

    group: str = Field(alias="from")
    key: str
    lowest: str
    per: Listed[str] = Field(default=[])


class GroupSettings(Schema):
    config: str | None = None
    labels: Named[Any] = Field(default={})
    set: Named[Any] = Field(default={})
    sweep: Named[Any] = Field(default={})
    seeds: Listed[Any] = Field(default=[])
    seconds: StrictFloat | None = None
    select: Selection | None = None

    @field_validator("seeds")
    @classmethod
    def _are_seeds(cls, seeds: list[Any]) -> list[int]:
        if any(type(seed) is not int or seed < 0 or seeds.count(seed) > 1 for seed in seeds):
            raise invalid("must be distinct whole numbers, such as [42, 43, 44].")
        return seeds


class Cut(Schema):
    """One saving of a budget: on the cells `where`, keep only some, or change their settings."""

    statement: str = Field("", alias="cuts")
    where: Named[Any] = Field(default={})
    keep: Named[Any] = Field(default={})
    settings: Named[Any] = Field(default={}, alias="set")
    seconds: StrictFloat | None = None

    @model_validator(mode="after")
    def _is_stated(self) -> Self:
        if not self.statement:
            raise invalid("is unexplained. Say in words what each entry cuts, under 'cuts'.")
        return self


class Loan(Schema):
    lender: str = Field(alias="from")
    groups: Listed[str] | None = None


class StudySettings(GroupSettings):
    """Its groups inherit the keys that it shares with them."""

    title: str = ""
    about: str = ""
    groups: Named[GroupSettings] = Field(default={})
    borrow: Loan | None = None
    budgets: Named[Listed[Cut]] = Field(default={})
    smaller_domain: Listed[str] = Field(default=[])
    tables: Named[Any] = Field(default={})
    analyses: Listed[Literal["spectral_broadening", "wave_correlations"]] = Field(default=[])


class Collection(Schema):
    title: str = ""
    about: str = ""
    studies: Listed[str]


class EntrySettings(Schema):
    """An entry takes each of these from its column, or else its row, or else the table."""

    where: Named[Any] = Field(default={})
    metric: str | None = None
    window: str | None = None
    statistic: Literal["mean", "median", "min", "count"] = "mean"
    pool_seeds: bool = False
    judge: Literal["value", "trend", "timing", "selection"] = "value"
    target: StrictFloat | None = None


class LineSettings(EntrySettings):
    """A row or a column."""

    title: str | None = None
    paper: Any = None


class TableSettings(EntrySettings):
    caption: str | None = None
    note: str = ""
    heading: str | None = None
    # Either the rows themselves, or the labels whose values make the rows.
    rows: Any
    columns: Named[LineSettings]
    paper: str | None = None
    plot: str | None = None


def matches(labels: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    """Whether every wanted label is there, with the wanted value or one of a list of them."""
    # The names of a sweep's sets are keys, which are read as text even if they look like numbers.
    return all(
        name in labels
        and any(labels[name] in (item, str(item)) for item in listed(value) or [value])
        for name, value in wanted.items()
    )
