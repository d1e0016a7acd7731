"""Checkpoints of EM, so that a killed job resumes where it was."""

import hashlib
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpuexpr.backend.indexing import take_each
from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike, load_archive, save_archive
from gpuexpr.errors import InputError
from gpuexpr.mixture import layouts
from gpuexpr.mixture.batch import COLLAPSED, FRESH, Batch
from gpuexpr.mixture.driver import Driver
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.parameters import Moments, Parameters
from gpuexpr.mixture.samples import Prepared
from gpuexpr.mixture.stopping import Stopping

_KIND, _VERSION = "gpuexpr EM checkpoint", 2
SECONDS_BETWEEN_SAVES = 1.0
_TUPLES: dict[str, Any] = {"source": Moments, "parameters": Parameters, "moments": Moments}
_NUMBERS = {"level": int, "form": int, "searched": bool}
_MOST_LEVELS_IN_VERSION_1 = 3


class Checkpoint:
    """The batches of one number of components, which run one after the other. The file is kept afterwards.

    `starts` names each start's family, in the order that was asked for. `options` is whatever else shapes the fit.
    """

    def __init__(
        self,
        path: PathLike | None,
        data: Prepared,
        starts: list[str],
        k: int,
        stopping: Stopping,
        options: tuple[object, ...] = (),
    ) -> None:
        self._path, self._data, self._starts, self._stopping = path, data, starts, stopping
        self._shape, self._options = (len(starts), k, len(data.centre)), options
        self._arrays: dict[str, Host] = {}
        #: What a file of version 1 held: all the families as one batch, and whether that was on its last level.
        self._first_version: tuple[Batch, bool] | None = None
        self._count = 0
        if path is not None and Path(path).exists():
            self._load(path)

    def run(self, driver: Driver, batch: Batch) -> Batch:
        """Run the next batch, or what the file has left of it."""
        if (path := self._path) is None:
            return driver.run(batch)
        prefix, self._count = f"{self._count}/", self._count + 1
        signature = np.concatenate([self._data_signature(), *(part.ravel() for part in batch.moments[:2])])
        if f"{prefix}signature" in self._arrays:
            self._check(self._arrays[f"{prefix}signature"], signature)
            batch = _restored(
                {
                    name.removeprefix(prefix): array.copy()
                    for name, array in self._arrays.items()
                    if name.startswith(prefix)
                }
            )
        elif self._first_version is not None and driver.regularizer.used is None:
            batch = _migrated(*self._first_version, self._starts, driver, batch.moments.layout)
        saved_at = -np.inf

        def save(state: Batch, *, now: bool = False) -> None:
            nonlocal saved_at
            if now or time.monotonic() - saved_at >= SECONDS_BETWEEN_SAVES:
                arrays = _flatten(state) | {"signature": signature}
                self._arrays.update({prefix + name: np.array(array) for name, array in arrays.items()})
                save_archive(
                    path, _KIND, _VERSION, {"identity": self._identity(len(self._data.levels))}, **self._arrays
                )
                saved_at = time.monotonic()

        driver.after_read = save
        batch = driver.run(batch)
        save(batch, now=True)
        return batch

    def _identity(self, n_levels: int) -> str:
        data, stopping = self._data, self._stopping
        options = (self._starts, self._shape, stopping.tol, stopping.max_iter, data.ordered.rows.shape, *self._options)
        return hashlib.sha256(repr((options, n_levels, f"{data.total:.9g}")).encode()).hexdigest()

    def _data_signature(self) -> Host:
        return np.concatenate([self._data.centre, self._data.ordered.floors])

    def _load(self, path: PathLike) -> None:
        facts, arrays = load_archive(path, _KIND, _VERSION)
        if facts["version"] > 1:
            if facts["identity"] != self._identity(len(self._data.levels)):
                raise self._refusal()
            self._arrays = arrays
            return
        # Its starts and its summaries were drawn otherwise, so only the options and the columns' moments can agree.
        n_levels = next(
            (n for n in range(1, _MOST_LEVELS_IN_VERSION_1 + 1) if self._identity(n) == facts["identity"]), None
        )
        if n_levels is None:
            raise self._refusal()
        d, stored = len(self._data.centre), arrays.pop("signature")
        self._check(stored[:d], self._data.centre, np.sqrt(self._data.variances))
        self._check(stored[d : 2 * d], self._data.ordered.floors)
        for name, kind in _TUPLES.items():
            for old, new in zip(Gaussians._fields, kind._fields, strict=False):
                arrays[f"{name}.{new}"] = arrays.pop(f"{name}.{old}")
        batch = _restored(arrays | {"searched": np.array(True), "deficit": np.full(len(self._starts), np.nan)})
        self._first_version = batch, batch.level + 1 == n_levels

    def _check(self, stored: Host, found: Host, scale: Host | None = None) -> None:
        # Compared with a tolerance, since the job may resume on a machine that rounds otherwise.
        slack = 1e-12 * abs(stored).max() if scale is None else 1e-7 * scale
        if stored.shape != found.shape or not np.allclose(stored, found, 1e-7, slack):
            raise self._refusal()

    def _refusal(self) -> InputError:
        return InputError(f"The checkpoint {self._path} is of other data or options. Delete it, or give another path.")


def _flatten(batch: Batch) -> dict[str, Any]:
    arrays = {field.name: getattr(batch, field.name) for field in fields(batch)}
    for name in _TUPLES:
        arrays.update({f"{name}.{part}": values for part, values in arrays.pop(name)._asdict().items()})
    return {name: values for name, values in arrays.items() if values is not None}


def _restored(arrays: dict[str, Host]) -> Batch:
    found: dict[str, Any] = {name: convert(arrays[name]) for name, convert in _NUMBERS.items()}
    found |= {name: kind(*(arrays.get(f"{name}.{part}") for part in kind._fields)) for name, kind in _TUPLES.items()}
    found |= {field.name: arrays[field.name] for field in fields(Batch) if field.name not in found}
    return Batch(**found)


def _migrated(old: Batch, on_whole_data: bool, names: list[str], driver: Driver, layout: str) -> Batch:
    """The driver's own starts out of a batch of version 1, which had full covariances and levels of other sizes."""
    kept = np.flatnonzero(np.isin(names, [family.name for family in driver.families]))
    history, old.history = old.history, old.history.T
    batch = take_each(old, kept)
    old.history, batch.history = history, batch.history.T
    batch.twin = np.searchsorted(kept, batch.twin)
    batch.source, batch.moments = batch.source.reduced(layout), batch.moments.reduced(layout)
    proportions, _, covariances = batch.parameters.gaussians
    batch.parameters = batch.parameters._replace(
        covariances=np.array(layouts.reduced(covariances, proportions, layout))
    )
    batch.source, batch.moments = (
        moments._replace(scatter=np.array(moments.scatter)) for moments in (batch.source, batch.moments)
    )
    batch.level = len(driver.levels) - 1
    if not on_whole_data:
        batch.level = max(min(old.level, batch.level - 1), 0)
        batch.status[batch.status != COLLAPSED] = FRESH
        batch.history = batch.history[:0]
    return batch
