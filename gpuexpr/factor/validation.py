"""Judging a discriminant analysis on samples that it has not seen."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, check_count, name_some
from gpuexpr.factor.discriminant import discriminate
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import encode_labels
from gpuexpr.table.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Result):
    """`accuracy` on held-out rows, that of always answering the largest class, and each row's prediction."""

    accuracy: float
    baseline: float
    predicted: Host
    n_folds: int

    def _headline(self) -> str:
        return f"with {self.accuracy:.1%} right, against {self.baseline:.1%} for the largest class"


def cross_validate_discriminant(
    x: Data,
    labels: Vector,
    *,
    n_folds: int = 5,
    shrinkage: float | str = 0.0,
    n_variables: int | None = None,
    seed: int = 0,
    device: str | None = None,
) -> CrossValidation:
    """Stratified cross-validation of `discriminant`, with shrinkage and selection redone in each fold."""
    with computing(x, device) as table:
        table.reject_non_finite()
        codes, classes = encode_labels(table.per_row(labels, "labels"), "labels")
        sizes, values = np.bincount(codes), table.array()
        if sizes.min() < 2:
            raise InputError(
                f"Class {name_some(np.asarray(classes)[sizes < 2].tolist())} has one sample, which cannot be held out."
            )
        n_folds = min(check_count("n_folds", n_folds, 2), len(codes))
        folds = _stratified_folds(codes, n_folds, seed)
        predicted = np.empty(len(codes), int)
        for fold in range(n_folds):
            training, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            part = Table(Rows(take_rows(values, training)), None, None, table.space, "x")
            fit = discriminate(part, codes[training], range(len(classes)), None, shrinkage, n_variables)
            predicted[held] = fit.predict(take_rows(values, held))
    accuracy = float(np.mean(predicted == codes))
    baseline = float(sizes.max() / len(codes))
    return CrossValidation(accuracy, baseline, np.asarray(classes)[predicted], n_folds)


def _stratified_folds(codes: Host, n_folds: int, seed: int) -> Host:
    """Each row's fold. The rows are shuffled within their classes, and dealt out in turn."""
    shuffled = np.lexsort((generator(seed).random(len(codes)), codes))
    folds = np.empty(len(codes), int)
    folds[shuffled] = np.arange(len(codes)) % n_folds
    return folds
