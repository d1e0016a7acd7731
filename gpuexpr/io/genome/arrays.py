"""A lone binary matrix, such as .npy, as numbered channels."""

from gpuexpr.backend.views import dense
from gpuexpr.io.expression.formats import read_table
from gpuexpr.io.genome.channels import ChipChannels, numbered_rows
from gpuexpr.io.genome.opened import ChipFile


def is_lone_array(file: ChipFile) -> bool:
    return file.kind in ("npy", "folder", "h5ad") and not file.label


def read_array(file: ChipFile) -> ChipChannels:
    matrix = dense(read_table(file.path, file.options).values[:])
    values = {str(j + 1): matrix[:, j] for j in range(matrix.shape[1])}
    return ChipChannels(rows=numbered_rows(len(matrix)), values=values)
