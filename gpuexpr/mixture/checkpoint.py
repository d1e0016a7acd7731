"""Checkpoints of an EM batch, so that a killed job resumes where it was."""

import hashlib
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike, load_archive, save_archive
from gpuexpr.errors import InputError
from gpuexpr.mixture.driver import Batch, Driver
from gpuexpr.mixture.gaussians import Gaussians
from gpuexpr.mixture.samples import Prepared

_KIND, _VERSION = "gpuexpr EM checkpoint", 1
SECONDS_BETWEEN_SAVES = 1.0
_TRIPLES = ("source", "parameters", "moments")


def run_resumably(driver: Driver, batch: Batch, data: Prepared, path: PathLike | None) -> Batch:
    """Run the batch, or what a checkpoint at `path` has left of it. The file is kept afterwards."""
    if path is None:
        return driver.run(batch)
    identity = _identity(driver, batch, data)
    signature = np.concatenate([data.centre, data.ordered.floors, *(part.ravel() for part in batch.moments)])
    if Path(path).exists():
        batch = _load(path, identity, signature)
    saved_at = -np.inf

    def save(state: Batch, *, now: bool = False) -> None:
        nonlocal saved_at
        if now or time.monotonic() - saved_at >= SECONDS_BETWEEN_SAVES:
            save_archive(path, _KIND, _VERSION, {"identity": identity}, signature=signature, **_flatten(state))
            saved_at = time.monotonic()

    driver.after_read = save
    batch = driver.run(batch)
    save(batch, now=True)
    return batch


def _identity(driver: Driver, batch: Batch, data: Prepared) -> str:
    families = [family.name for family in driver.families]
    options = (families, batch.moments.means.shape, driver.tol, driver.max_iter, data.ordered.rows.shape)
    return hashlib.sha256(repr((options, len(driver.levels), f"{data.total:.9g}")).encode()).hexdigest()


def _flatten(batch: Batch) -> dict[str, Any]:
    arrays = {field.name: getattr(batch, field.name) for field in fields(batch)}
    for name in _TRIPLES:
        arrays.update({f"{name}.{part}": values for part, values in arrays.pop(name)._asdict().items()})
    return arrays


def _load(path: PathLike, identity: str, signature: Host) -> Batch:
    facts, arrays = load_archive(path, _KIND, _VERSION)
    stored = arrays.pop("signature")
    # Compared with a tolerance, since the job may resume on a machine that rounds otherwise.
    if facts["identity"] != identity or not np.allclose(stored, signature, 1e-7, 1e-12 * abs(stored).max()):
        raise InputError(f"The checkpoint {path} is of other data or options. Delete it, or give another path.")

    def triple(name: str) -> Gaussians:
        return Gaussians(*(arrays.pop(f"{name}.{part}") for part in Gaussians._fields))

    source, parameters, moments = map(triple, _TRIPLES)
    level, form = int(arrays.pop("level")), int(arrays.pop("form"))
    return Batch(source, parameters, moments, level=level, form=form, **arrays)
