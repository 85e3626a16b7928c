"""A job's upstream artifacts, as the library's types. What many jobs share is read once in a process."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import pandas as pd

from fushap_lib.options import Options
from fushap_lib.schema import Schema
from fushap_lib.site import Site, make_site, pool
from tasks.memory import keep
from tasks.plan import Job, options_of, schema_of
from tasks.store.codec import decode

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Validated:
    """All that later steps read of a delivery, so a file that is saved again changes none of their keys."""

    table: pd.DataFrame
    dropped_rows: int


class Workbench:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.study = job.setting.study

    @cached_property
    def schema(self) -> Schema:
        return schema_of(self.study)

    @cached_property
    def options(self) -> Options:
        return options_of(self.study)

    def read(self, kind: type[T], step: str, site: str | None = None) -> T:
        record, store = self.job.upstream[step, site], self.job.setting.store
        assert record.key is not None and record.digest is not None
        names = ("table.parquet", "values.parquet") if step == "validate" else record.files
        files = {
            name: store.read(step, record.key, record.digest, name, record.files[name]) for name in names
        }
        return decode(kind, files)

    def read_shared(self, kind: type[T], step: str) -> T:
        return keep(self.job.upstream[step, None].digest, lambda: self.read(kind, step))

    def read_each(self, kind: type[T], step: str) -> list[T]:
        return [self.read(kind, step, site) for site in self.names(step)]

    def names(self, step: str) -> list[str]:
        """The sites whose artifact of this step the job may read."""
        return sorted(site for kind, site in self.job.upstream if kind == step and site is not None)

    def site(self, name: str) -> Site:
        validated, site = self.read(Validated, "validate", name), self.study.sites[name]
        return make_site(
            name,
            site.role,
            validated.table,
            self.schema,
            outcome=self.study.outcome.name,
            cluster=self.study.cluster,
            align_on=site.align_on,
            dropped_rows=validated.dropped_rows,
        )

    def sites(self) -> list[Site]:
        return [self.site(name) for name in self.names("validate")]

    def population(self) -> Site:
        """The pooled targets or, with none, the pooled complete sites."""
        names = sorted(self.study.sites_with("target") or self.study.sites_with("complete"))
        content = [(name, self.job.upstream["validate", name].digest) for name in names]
        read_as = (self.schema, self.study.cluster, self.study.sites[names[0]].role)
        return keep(repr((content, read_as)), lambda: pool(self.site(name) for name in names))
