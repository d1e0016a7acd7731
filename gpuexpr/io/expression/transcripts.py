"""Transcripts summed to genes. The length-scaled counts are those of Soneson, Love and Robinson (2015)."""

from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.expression.gene_map import genes_of
from gpuexpr.io.expression.matrix import Matrix, text_index
from gpuexpr.io.expression.quantifiers import Quantification
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.steps import Step, by_how

#: A map that accounts for less of the signal than this is of another annotation.
_LEAST_MAPPED = 0.5
_TRANSCRIPT_NAME = r"ENS[A-Z]*T\d{11}|FBtr\d{7}"


class TranscriptsSummed(Step):
    how: str
    n_transcripts: int
    n_genes: int
    _WHAT = "{n_transcripts:#transcript} to {n_genes:#gene}"
    _SCALED = "as counts scaled from TPM by each gene's mean length (tximport's lengthScaledTPM)"
    NOTE = by_how(
        scaled=f"Summed {_WHAT}, {_SCALED}. For reads that tag 3' ends, as QuantSeq's do, add {{OPTION}}.",
        tags=f"Summed {_WHAT}, as they are, since the reads tag 3' ends.",
        plain=f"Summed {_WHAT}, as they are, with no lengths to correct for a change of isoform; that suits counts and "
        "TPM, not logs.",
    )
    METHOD = by_how(scaled=f"We summed {_WHAT}, {_SCALED}.", **dict.fromkeys(("tags", "plain"), f"We summed {_WHAT}."))
    OPTION = "--three-prime"


def are_transcripts(matrix: Matrix) -> bool:
    """Whether the rows have names that only transcripts have."""
    return matrix.row_names is not None and bool(matrix.row_names[:200].str.match(_TRANSCRIPT_NAME).mean() > 0.5)


def sum_to_genes(matrix: Matrix, path: Path, options: ReadOptions) -> Matrix:
    """A matrix of genes, in the order of their names."""
    _check_summable(matrix)
    notes = list(matrix.notes)
    found = genes_of(matrix.row_names, path, options, notes)
    mapped = found["gene"].notna().to_numpy()
    covered = _covered_share(matrix, mapped, path, notes)
    found = found[mapped]
    genes, first_rows, gene_of = np.unique(found["gene"].to_numpy(), return_index=True, return_inverse=True)
    if isinstance(matrix, Quantification) and not options.three_prime:
        values = length_scaled_counts(matrix.values[mapped], matrix.tpm[mapped], matrix.lengths[mapped], gene_of)
        how = "scaled"
    else:
        values = _sums(matrix.values[mapped], gene_of)
        how = "tags" if options.three_prime else "plain"
    return Matrix(
        values=values,
        row_names=text_index(genes, "gene"),
        column_names=matrix.column_names,
        row_facts=found.iloc[first_rows, 1:].reset_index(drop=True) if found.shape[1] > 1 else None,
        column_facts=matrix.column_facts,
        samples_in="columns",
        notes=notes,
        steps=[TranscriptsSummed(how, len(found), len(genes))],
        stated=matrix.stated,
        sources=[*matrix.sources, path],
        shared_share=min(matrix.shared_share, covered),
    )


def _check_summable(matrix: Matrix) -> None:
    if matrix.row_names is None or matrix.samples_in == "rows" or not isinstance(matrix.values, np.ndarray):
        raise InputError("--tx2gene needs a table or per-sample files with a named row for each transcript.")
    if (matrix.values < 0).any() or (matrix.stated and matrix.stated.kind not in ("counts", "normalized")):
        raise InputError("--tx2gene sums counts or abundances, and this table holds neither; leave it out.")


def _covered_share(matrix: Matrix, mapped: Host, path: Path, notes: list[str]) -> float:
    if mapped.all():
        return 1.0
    total = np.nansum(matrix.values)
    lost = np.nansum(matrix.values[~mapped]) / total if total else 0.0
    absent = (
        f"{(~mapped).sum():,} of {counted(len(mapped), 'transcript')}, with {lost:.1%} of the signal, are not in "
        f"{path.name}: {name_some(matrix.row_names[~mapped], 3)}."
    )
    if 1 - lost < _LEAST_MAPPED:
        raise InputError(f"{absent} Give the map of the annotation that the samples were quantified against.")
    notes.append(f"{absent} They were left out.")
    return float(1 - lost)


def _sums(values: Host, gene_of: Host) -> Host:
    return np.asarray(pd.DataFrame(values).groupby(gene_of).sum(min_count=1))


def length_scaled_counts(counts: Host, tpm: Host, lengths: Host, gene_of: Host) -> Host:
    """(genes, samples) counts from (transcripts, samples) arrays, which no change of isoform can inflate.

    A gene's TPM is multiplied by one length for all samples, and each sample is scaled back to its own depth.
    """
    gene_tpm = _sums(tpm, gene_of)
    expressed = gene_tpm > 0
    length = _sums(tpm * lengths, gene_of) / np.where(expressed, gene_tpm, 1)
    # Where a gene is silent it has no length of its own, and takes the geometric mean of the other samples'.
    with np.errstate(divide="ignore"):
        log_lengths = np.log(np.where(expressed, length, 1))
    typical = np.exp(log_lengths.sum(axis=1) / np.maximum(expressed.sum(axis=1), 1))
    mean_length = np.where(expressed, length, typical[:, None]).mean(axis=1)
    scaled = gene_tpm * mean_length[:, None]
    totals = scaled.sum(axis=0)
    return np.asarray(scaled * counts.sum(axis=0) / np.where(totals > 0, totals, 1))
