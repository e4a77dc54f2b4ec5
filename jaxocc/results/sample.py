"""The draws that predictions, scores and checks are made from."""

import zlib

import numpy as np
import xarray as xr

from jaxocc.storage.record import Record

_WINDOWS = 2**21


class Sample:
    """Evenly spaced draws at which every variable is known, long ones included."""

    def __init__(self, record: Record, most: int | None = None, *, exactly: bool = False, long: bool = True) -> None:
        """Without the `long` variables, any draw will do."""
        kept, chains = record.snapshots if long else None, record.posterior.sizes["chain"]
        have = (record.posterior if kept is None else kept)["draw"].to_numpy()
        each = len(have) if most is None else -(-most // chains)
        each = each if exactly else min(each, len(have))
        self.draws = have[(np.arange(1, each + 1) * len(have) - 1) // each]
        self.chains, self.size, self.seed = chains, chains * each, record.settings.seed
        self._groups: list[xr.Dataset] = [record.posterior] if kept is None else [record.posterior, kept]
        self._values: dict[str, np.ndarray] = {}
        self._noise = np.empty(0, np.float32)

    def __contains__(self, name: str) -> bool:
        return any(name in group for group in self._groups)

    def __getitem__(self, name: str) -> np.ndarray:
        """With the draws, chain after chain, on the last axis."""
        if name not in self._values:
            values = next(group[name] for group in self._groups if name in group).sel(draw=self.draws).to_numpy()
            self._values[name] = np.ascontiguousarray(np.moveaxis(values.reshape(self.size, *values.shape[2:]), 0, -1))
        return self._values[name]

    def noise(self, purpose: str, keys: np.ndarray, count: int = 1) -> np.ndarray:
        """(key, count, draw) standard normals, fixed by the seed, the purpose and the key.

        So a new site gets the same effect in whatever table it appears. Each key reads a window of one long stream.
        """
        if len(self._noise) < _WINDOWS + (width := count * self.size):
            self._noise = np.random.default_rng(self.seed).standard_normal(_WINDOWS + width, np.float32)
        mixed = (np.asarray(keys).astype(np.uint64) + np.uint64(zlib.crc32(purpose.encode()))) * np.uint64(
            0x9E3779B97F4A7C15
        )
        windows = np.lib.stride_tricks.sliding_window_view(self._noise, width)
        return windows[mixed >> np.uint64(43)].reshape(len(keys), count, self.size)

    def path_noise(self, purpose: str, steps: int, count: int = 1) -> np.ndarray:
        """(step, count, draw) standard normals. A longer path begins as a shorter one does."""
        rng = np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])
        return rng.standard_normal((steps, count, self.size))
