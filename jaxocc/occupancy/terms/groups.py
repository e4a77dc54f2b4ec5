"""Random intercepts: an independent effect for each level of a factor, or of several crossed."""

from functools import reduce

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, listing, warn
from jaxocc.latent.design import Design
from jaxocc.latent.independent import Independent
from jaxocc.latent.term import Naming
from jaxocc.occupancy.sampler.data import SITE
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.setting import Setting
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.readers.labels import encode
from jaxocc.readers.tables import Table
from jaxocc.surveys import new_rows


class Group(FormulaTerm):
    """A role's groups share their variables in a fit, where `title` tells this one from the others."""

    picture = "levels"

    def __init__(self, setting: Setting, columns: list[str], slope: str | None = None) -> None:
        super().__init__(setting)
        self.groups, grouping, stem = columns, ":".join(columns), f"{self.role}_group"
        self.title = self.part.labelled(grouping if slope is None else f"{slope} | {grouping}")
        self.purpose = f"{self.role} {self.title}"
        self.factors = [encode([setting.table.frame[name]])[1] for name in columns]
        # A site can be in a combination of levels only in seasons that it has no row for
        everywhere = not self.part.on_visits and len(columns) > 1
        tables = (rows.table for rows in setting.domain.grid.rows(columns)) if everywhere else [setting.table]
        self.keys = pd.Index(np.unique(np.concatenate([np.unique(self._keys(table)) for table in tables])))
        if len(self.keys) < 2:
            raise InputError(f"{grouping!r} has only one level. Remove {self.label} from the {self.role} formula.")
        places = np.unravel_index(self.keys, [len(each) for each in self.factors])
        self.levels = pd.DataFrame(
            {name: each[at] for name, each, at in zip(columns, self.factors, places, strict=True)}
        )
        self.names = [
            level[0] if len(columns) == 1 else ":".join(map(str, level)) for level in self.levels.itertuples(False)
        ]
        self.dims = (f"{self.role}_level",)
        self.coords = {stem: [self.title], self.dims[0]: [f"{self.title}: {name}" for name in self.names]}
        self.description = f"an independent effect of each of {len(self.keys):,} levels"
        naming = Naming(stem, f"{stem}_effect", long=True, stacked=True)
        self.latent = Independent(
            name=setting.name, size=len(self.keys), naming=naming, block="diagonal", hyperparameters=(setting.sd(stem),)
        )

    def _keys(self, table: Table) -> np.ndarray:
        """A number for each combination of fitted levels, and -1 for any other."""
        codes = [
            new_rows.codes_among(table.frame[name], each) for name, each in zip(self.groups, self.factors, strict=True)
        ]
        keys = np.ravel_multi_index(codes, [len(each) for each in self.factors], mode="clip")
        return np.where(np.min(codes, axis=0) < 0, -1, keys)

    def design(self, rows: Rows) -> Design:
        return Design(level=self.keys.get_indexer(self._keys(rows.table)).astype(np.int32), levels=len(self.keys))

    def at(self, draws: Draws, rows: Rows) -> Effect:
        for name in self.groups:
            new_rows.require(rows.table, name, f"which {self.label} needs")
        codes, frame = self.design(rows).level, rows.table.frame[list(self.groups)]
        if codes.min() >= 0:
            return lambda some: draws.values[codes[some]]
        new = (":".join(map(str, level)) for level in frame[codes < 0].drop_duplicates().itertuples(index=False))
        warn(f"New levels of {':'.join(self.groups)!r}, whose effects are drawn afresh: {listing(new)}.")
        keys = reduce(
            lambda one, other: one * np.uint64(1_000_003) + other, (new_rows.hashed(frame[name]) for name in frame)
        )
        return draws.known_or_drawn(codes, keys)

    def shown(self) -> Rows:
        return Rows(Table(self.levels, "the levels"))


def site_rows(setting: Setting) -> Rows:
    """One for each site, with its coordinates if they are known."""
    sites, xy = setting.context.chosen.sites, setting.context.xy
    frame = pd.DataFrame({"site": sites, **({} if xy is None else dict(zip("xy", xy.T, strict=True)))})
    return Rows(Table(frame, "the sites"), np.arange(len(sites)), xy, np.arange(len(sites)))


class SiteEffect(FormulaTerm):
    """An independent effect of each site on occupancy, which the sampler treats apart from other groups."""

    description, dims, picture = "an independent effect of each site", ("site",), "levels"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.purpose, size = SITE, len(setting.context.chosen.sites)
        naming = Naming(SITE, f"{SITE}_effect", long=True)
        self.latent = Independent(
            name=SITE, size=size, naming=naming, block="diagonal", hyperparameters=(setting.sd(SITE),)
        )

    def design(self, rows: Rows) -> Design:
        return Design(levels=self.latent.size, by_site=True)

    def at(self, draws: Draws, rows: Rows) -> Effect:
        assert rows.site is not None and rows.identity is not None
        return draws.known_or_drawn(rows.site, rows.identity)

    def shown(self) -> Rows:
        return site_rows(self.setting)

    @property
    def kind(self) -> type:
        return Group
