"""The sites dealt to shards. A unit and its visits go with their site, so no index leads out of a shard.

Shards are padded to one length, with rows that add exactly nothing:

- A padding visit has no chance of a detection, and belongs to a padding unit, of which every shard has at least one.
- A padding unit then has a likelihood of 1, whether it is occupied or not.
- A padding site has no unit. It gets no noise, so its effect stays 0, and it is left out of counts and means.
"""

import re
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxocc.engine.sharding import Block, Partition, Rows
from jaxocc.errors import InputError, counted
from jaxocc.latent.design import Design
from jaxocc.latent.independent import Independent, Slice
from jaxocc.latent.predictor import Predictor
from jaxocc.latent.replicated import Replicated
from jaxocc.latent.spatial import SpatialProcess
from jaxocc.latent.term import Term
from jaxocc.likelihoods.static import Static
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.spatial.knots import KnotField

_BY_SITE = re.compile(
    r"state\.(effects|tuning\.typical|tuning\.curvature\.own)\.site"
    r"|state\.tuning\.curvature\.site_detection"
    r"|state\.tuning\.curvature\.lattice\.(information|shift|typical)"
    r"|state\.bases\.\w+\.(weights|index)"
    r"|tracked\.(site_effect|occupancy)\.(mean|squares)"
    r"|site_effect"
)
_BY_UNIT = re.compile(r"state\.tuning\.curvature\.(unit|unit_detection|lattice\.share)")


def deal(visits: np.ndarray, count: int) -> np.ndarray:
    """Each site's shard, from its number of visits: the busiest first, back and forth across the shards.

    The shards then differ by at most one site, and by at most the visits of the busiest.
    """
    turn, seat = np.divmod(np.argsort(np.argsort(-visits, kind="stable")), count)
    return np.where(turn % 2, count - 1 - seat, seat).astype(np.int32)


def _rows(owner: np.ndarray, count: int, spare: int = 0) -> Rows:
    members = [np.flatnonzero(owner == shard).astype(np.int32) for shard in range(count)]
    return Rows(members, max(map(len, members)) + spare)


class SitePartition(Partition):
    def __init__(self, data: Data, count: int) -> None:
        if not isinstance(data.likelihood, Static):
            raise InputError(
                "Sharding is not built for a model with dynamics, false positives or abundance. Leave out `shards`."
            )
        fields = [term for term in data.terms.values() if term.projected]
        for term in (each.each if isinstance(each, Replicated) else each for each in fields):
            if not (isinstance(term, SpatialProcess) and isinstance(term.field, KnotField)):
                raise InputError(
                    "A field by 'nngp' cannot be sharded: each site leans on its neighbours, so values as many as "
                    "the sites would cross between devices at every step. Use 'asor', or leave out `shards`."
                )
        self.whole, self.tracked = data, tuple(f"tracked.{term.naming.stem}_effect." for term in fields)
        visit_site = np.asarray(data.unit_site)[data.likelihood.visit_unit]
        visits = np.bincount(visit_site, minlength=data.shape[1])
        if count > (visited := int(np.count_nonzero(visits))):
            raise InputError(f"shards={count} is more than the {counted(visited, 'visited site')}. Ask for fewer.")
        owner = deal(visits, count)
        self.sites, self.visits = _rows(owner, count), _rows(owner[visit_site], count)
        self.units = _rows(owner[data.unit_site], count, spare=1)

    def rows(self, name: str) -> Rows | None:
        if _BY_SITE.fullmatch(name) or name.startswith(self.tracked):
            return self.sites
        return self.units if _BY_UNIT.fullmatch(name) else None

    def data(self, shard: int) -> Data:
        whole, sites, units, visits = self.whole, self.sites, self.units, self.visits
        numbers = sites.block(np.arange(sites.count, dtype=np.int32), shard)
        here = Slice(count=sites.count, number=numbers, real=sites.real(shard))

        def among(rows: Rows, index: Any, of: Rows, fill: int | None = None) -> Block:
            return of.padded(np.searchsorted(rows.members[shard], index[of.members[shard]]).astype(np.int32), fill)

        def designs(each: dict[str, Design], rows: Rows) -> dict[str, Design]:
            # Along the grid, an axis of length 1 stands for all the sites
            parts = jax.tree.map(lambda array: rows.block(array, shard) if array.shape[-1] > 1 else array, each)
            return {name: replace(part, levels=sites.length) if part.by_site else part for name, part in parts.items()}

        def predictor(each: Predictor, rows: Rows) -> Predictor:
            site = None if each.site is None else among(sites, each.site, rows)
            terms = tuple(self._term(term, here, shard) for term in each.terms)
            return replace(each, terms=terms, designs=designs(each.designs, rows), site=site)

        real = whole.static.real
        likelihood = Static(
            found=units.block(whole.static.found, shard, False),
            seen=visits.block(whole.static.seen, shard, False),
            visit_unit=among(units, whole.static.visit_unit, visits, units.length - 1),
            real=visits.real(shard) if real is None else visits.block(real, shard, False),
            all_units=units.count,
        )
        return Data(
            shape=(whole.shape[0], sites.length),
            occupancy=predictor(whole.occupancy, units),
            detection=predictor(whole.detection, visits),
            likelihood=likelihood,
            by_cluster=designs(whole.by_cluster, units),
            grid=designs(whole.grid, sites),
            shard=here,
            real_sites=None if whole.real_sites is None else sites.block(whole.real_sites, shard, False),
        )

    def _term(self, term: Term, here: Slice, shard: int) -> Term:
        if isinstance(term, Replicated):
            return replace(term, each=self._term(term.each, here, shard))
        if isinstance(term, SpatialProcess) and isinstance(term.field, KnotField):
            return replace(term, field=self._field(term.field, shard))
        if isinstance(term, Independent) and term.name == SITE:
            return replace(term, size=self.sites.length, shard=here)
        return term

    def _field(self, field: KnotField, shard: int) -> Any:
        sites, kriging = self.sites, field.kriging
        if kriging is not None:  # off a grid, there are as many places as sites
            used = [np.unique(kriging.place[members]) for members in sites.members]
            places = Rows(used, max(map(len, used)))
            place = np.searchsorted(used[shard], kriging.place[sites.members[shard]]).astype(np.int32)
            parts: dict[str, Any] = {
                "arrangement": places.block(kriging.arrangement, shard),
                "to_knots": places.block(kriging.to_knots, shard),
                "place": sites.padded(place),
            }
            kriging = kriging._replace(**parts)
        xy = Block(sites.block(field.sites.T, shard).values.T)
        return replace(field, sites=xy, nearest=sites.block(field.nearest, shard), kriging=kriging)
