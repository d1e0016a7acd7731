"""Finding the factor of a design that is best absorbed."""

from collections.abc import Sequence

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.space import Host
from gpuexpr.linear.design import Design, columns_of

#: Up to this many levels, a product with their indicators is quicker than sums by code.
_FEW_LEVELS = 32


def cells_of(matrix: Host) -> Host:
    """(samples) a code for each distinct row."""
    seen: dict[bytes, int] = {}
    # Adding 0 turns -0.0 into 0.0.
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in matrix + 0.0])


def groupings(design: Design) -> list[Host]:
    """The ways in which a formula groups the samples: by each term with its margins, and by all terms at once."""
    within = [[other for other in design.terms if other.factors <= term.factors] for term in design.tested_terms]
    return [cells_of(design.matrix[:, columns_of(terms)]) for terms in (*within, design.terms)]


def indicators(codes: Host) -> Host:
    return (codes[:, None] == np.arange(codes.max() + 1)).astype(np.float64)


def fits_levels(basis: Host, codes: Host) -> bool:
    """Whether an orthonormal basis spans the indicators of a grouping."""
    return bool(codes.max() < basis.shape[1] and np.sum((basis.T @ indicators(codes)) ** 2) > len(codes) - 1e-9)


def absorb(basis: Host, candidates: Sequence[Host]) -> AbsorbedDesign:
    """The span of a (samples, rank) orthonormal basis, with the grouping of the most levels that lies in it."""
    n = len(basis)
    whole = np.zeros(n, np.int64)
    spanned = [codes for codes in (*candidates, whole) if fits_levels(basis, codes)]
    codes = max(spanned, key=np.max, default=whole)
    members = indicators(codes)
    k, columns = members.shape[1], basis
    if spanned:
        centred = basis - members @ (members.T @ basis / members.sum(axis=0)[:, None])
        columns = np.linalg.svd(centred, full_matrices=False)[0][:, : basis.shape[1] - k]
    pairs = (columns.T[:, None, :] * columns.T).reshape(-1, n)
    matrix = crossed = None
    if k <= _FEW_LEVELS:
        matrix, crossed = np.hstack([members, columns]), (columns.T[:, None, :] * members.T).reshape(-1, n)
    return AbsorbedDesign(codes, k, bool(spanned), np.ascontiguousarray(columns), pairs, matrix, crossed)
