"""The loop for a model of many independent parts, whose chains may mix a hundred times apart.

Every part ends with the same number of draws, but a part that needs more sweeps is thinned more, and one that has
converged costs nothing further. The parts are swept a few at a time, under `vmap`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from jaxocc.engine.loop import Draws, Loop, Run, snapshot_stride
from jaxocc.engine.progress import Progress
from jaxocc.engine.sampler import Chain, Data, Moments, Sampler

MOST_ROUNDS = 8  # that are held; then they merge in pairs, and later ones are twice as long


@dataclass(frozen=True)
class Parts:
    """The state, and all that is recorded or tracked, have the parts on their first axis."""

    count: int  # type: ignore[assignment]
    at_once: int  # on a CPU; a GPU takes them all
    pace: int  # the fewest of the sampler's sweeps that count as one
    select: Callable[[Data, np.ndarray], Data]
    # As for `Loop.sample_until`, for each of the given parts, from their draws and the target
    shortfall: Callable[[Draws, np.ndarray, float], np.ndarray]


class _Round(NamedTuple):
    """A stretch of one part's chains. Every array has the chains on its first axis."""

    draws: Draws
    stats: Draws
    snapshots: dict[int, Draws]
    tracked: dict[str, tuple[np.ndarray, np.ndarray]]  # the mean and the variance


def _merged(rounds: list[_Round]) -> _Round:
    """Equally long rounds, thinned to the length of one."""
    step, length = len(rounds), next(iter(rounds[0].draws.values())).shape[1]
    draws, stats = jax.tree.map(
        lambda *pieces: np.concatenate(pieces, axis=1)[:, step - 1 :: step].copy(), *(each[:2] for each in rounds)
    )
    places = {draw: divmod((draw + 1) * step - 1, length) for draw in rounds[0].snapshots}
    snapshots = {draw: rounds[which].snapshots[at] for draw, (which, at) in places.items()}
    tracked = {}
    for name in rounds[0].tracked:
        means, variances = (np.stack(each) for each in zip(*(each.tracked[name] for each in rounds), strict=True))
        tracked[name] = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
    return _Round(draws, stats, snapshots, tracked)


@jax.jit
def _group_key(key: jax.Array, first: jax.Array, pace: jax.Array) -> jax.Array:
    return jr.key_data(jr.fold_in(jr.fold_in(jr.wrap_key_data(key, impl="threefry2x32"), first), pace))


class PartsLoop(Loop):
    chunk_seconds, stretch = 2.0, 2

    def __init__(
        self, parts: Parts, sampler: Sampler, data: Data, run: Run, progress: Progress, deadline: float
    ) -> None:
        self.parts, self.whole = parts, data
        run.paces = run.paces or [parts.pace] * parts.count
        super().__init__(sampler, data, run, progress, deadline)
        self._group(np.arange(parts.count))

    @property
    def width(self) -> int:
        return self.parts.count if self.batched else self.parts.at_once

    def _pattern(self, chain: Chain, data: Data) -> tuple[Chain, Data]:
        first = np.zeros(self.width, int)
        return self._some(chain, first), self.parts.select(self.whole, first)

    @staticmethod
    def _some(chain: Chain, members: np.ndarray) -> Chain:
        state, tracked = jax.tree.map(lambda leaf: np.asarray(leaf)[members], (chain.state, chain.tracked))
        return chain._replace(state=state, tracked=tracked)

    def _group(self, active: np.ndarray) -> None:
        """Sweep only these parts from now on. A short group is filled with repeats, whose results are dropped."""
        paces, width = np.array(self.run.paces), self.width
        ordered = active[np.argsort(-paces[active], kind="stable")]
        self.groups = [
            (members, paces[members[0]], jax.device_put(self.parts.select(self.whole, np.resize(members, width))))
            for members in np.split(ordered, range(width, len(ordered), width))
        ]

    def _run_chunk(self, chains: list[Chain], sweeps: np.ndarray, draws: int) -> list[tuple[Chain, Any]]:
        kept, out = [jax.tree.map(np.array, (chain.state, chain.tracked)) for chain in chains], None
        start = int(chains[0].iteration)
        for members, pace, data in self.groups:
            given = [
                self._some(chain, np.resize(members, self.width))._replace(
                    key=_group_key(chain.key, np.uint32(members[0]), np.uint32(pace)), iteration=jnp.int32(start * pace)
                )
                for chain in chains
            ]
            results = self.chunk(given, data, (sweeps * pace).astype(np.int32), np.int32(self.run.warmup * pace))
            ends, drawn = [end for end, _ in results], [each for _, each in results]
            if out is None:
                shape = (draws, self.parts.count)
                out = jax.tree.map(lambda leaf, shape=shape: np.zeros((*shape, *leaf.shape[2:]), leaf.dtype), drawn)
            moved = [(end.state, end.tracked) for end in ends]
            for whole, new in zip(jax.tree.leaves(kept), jax.tree.leaves(moved), strict=True):
                whole[members] = np.asarray(new)[: len(members)]
            for whole, new in zip(jax.tree.leaves(out), jax.tree.leaves(drawn), strict=True):
                whole[:, members] = np.asarray(new)[:draws, : len(members)]
            if any(end.fault >= 0 for end in ends):
                break
        assert out is not None
        return [
            (Chain(chain.key, state, jnp.int32(start + sweeps.sum()), tracked, end.count, end.fault), each)
            for chain, (state, tracked), end, each in zip(chains, kept, ends, out, strict=True)
        ]

    def _split(self, active: np.ndarray) -> dict[int, _Round]:
        run = self.run
        stride, count = snapshot_stride(run.length), np.float32(run.chains[0].count)
        tracked = jax.tree.map(lambda *leaves: np.stack(leaves), *(chain.tracked for chain in run.chains))
        tracked = {name: (mean, squares / count) for name, (mean, squares) in tracked.items()}
        snapshots = {draw: each for draw, each in run.snapshots.items() if (draw + 1) % stride == 0}

        def of(part: int) -> _Round:
            drawn = jax.tree.map(lambda leaf: leaf[:, :, part].copy(), (run.draws, run.stats))
            return _Round(*drawn, *jax.tree.map(lambda leaf: leaf[:, part].copy(), (snapshots, tracked)))

        return {part: of(part) for part in active}

    def _join(self, rounds: list[_Round]) -> None:
        run = self.run
        run.draws, run.stats = jax.tree.map(lambda *each: np.stack(each, axis=2), *(each[:2] for each in rounds))
        run.snapshots, tracked = jax.tree.map(lambda *each: np.stack(each, axis=1), *(each[2:] for each in rounds))
        for number, chain in enumerate(run.chains):
            moments = {name: Moments(m[number], v[number] * np.float32(run.length)) for name, (m, v) in tracked.items()}
            run.chains[number] = chain._replace(tracked=moments, count=jnp.int32(run.length))

    def sample_each(self, target_ess: float) -> None:
        """Add rounds of draws for each part until it has converged, and then thin them to the length of one."""
        run, plan, paces = self.run, self.run.plan, self.run.paces
        assert paces is not None
        length = max(self.first_check, run.length, math.ceil(3.2 * target_ess / len(run.chains)))
        length += -length % snapshot_stride(length)  # so that thinning keeps the draws that have snapshots
        length = plan.setdefault("length", length)
        due = plan.setdefault("due", np.ones(len(paces)))  # the rounds at which each is next judged; NaN once converged
        rounds = plan["rounds"] = [[_Round(*each) for each in held] for held in plan.get("rounds", [[]] * len(paces))]
        while len(active := np.flatnonzero(~np.isnan(due))):
            held = len(rounds[active[0]])
            self._group(active)
            phase = f"Sampling the {len(active):,} not yet converged" if held else "Sampling"
            self.progress.expect(phase, (length - run.length) * run.thin)
            self.sample(length, snapshot_stride(length) if held else 1)
            if run.out_of_time:
                if not held:
                    return
                break  # a part of a round would be thinned unevenly, so it is dropped
            for part, new in self._split(active).items():
                rounds[part].append(new)
            run.forget()
            held += 1
            if len(judged := active[due[active] <= held]):
                draws = jax.tree.map(lambda *each: np.stack(each, axis=2), *(_merged(rounds[p]).draws for p in judged))
                factors = self.parts.shortfall(draws, judged, target_ess)
                due[judged] = np.where(factors <= 1, np.nan, held * np.minimum(2, factors**0.5))
            if held == MOST_ROUNDS:
                for part in np.flatnonzero(~np.isnan(due)).tolist():
                    rounds[part] = [_merged(rounds[part][pair : pair + 2]) for pair in range(0, held, 2)]
                    paces[part], due[part] = 2 * paces[part], due[part] / 2
        run.paces = [pace * len(each) for pace, each in zip(paces, rounds, strict=True)]
        self._join([_merged(each) for each in rounds])
