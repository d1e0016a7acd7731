"""A format that is added by one row of a catalogue is read through the public readers."""

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.io import read_chip, read_expression
from gpuexpr.io.expression import catalogue as expression
from gpuexpr.io.expression.matrix import Matrix, text_index
from gpuexpr.io.expression.measured import amounts_in
from gpuexpr.io.expression.opened import Magic, column_of
from gpuexpr.io.genome import catalogue as genome
from gpuexpr.io.genome.channels import ChipChannels, numbered_rows
from gpuexpr.table.containers import Stated

MAGIC = b"TOY\0"
COUNTS = Stated("counts", "the toy counts reads")
SAMPLES = {"wt": [1, 2, 3], "ko": [4, 5, 6]}


@pytest.fixture
def register(monkeypatch):
    def add(catalogue, *row, **named):
        toy = type(catalogue.FORMATS[0])("toy", *row, **named)
        monkeypatch.setattr(catalogue, "FORMATS", (*catalogue.FORMATS, toy))

    return add


def text_files(folder):
    for name, values in SAMPLES.items():
        rows = "".join(f"0.5\t{value}\tg{i}\n" for i, value in enumerate(values))
        (folder / f"{name}.toy").write_text(f"Toy 1.0\nnoise\thits\ttag\n{rows}")
    return [folder / f"{name}.toy" for name in SAMPLES]


def binary_files(folder):
    for name, values in SAMPLES.items():
        (folder / name).write_bytes(MAGIC + bytes(values))
    return [folder / name for name in SAMPLES]


def is_text_toy(file):
    return file.has_columns("tag", "hits")


def text_values(file):
    grid = file.table_under("tag", "hits")
    return amounts_in(grid, [column_of(grid, "hits")])[:, 0]


def binary_values(file):
    return np.frombuffer(file.path.read_bytes().removeprefix(MAGIC), np.uint8).astype(float)


toys = pytest.mark.parametrize(
    ("write", "recognises", "values_of"),
    [(text_files, is_text_toy, text_values), (binary_files, Magic(MAGIC), binary_values)],
    ids=["text", "binary"],
)


@toys
def test_an_expression_format(tmp_path, register, write, recognises, values_of):
    def read(file):
        return Matrix(values_of(file)[:, None], text_index(["g0", "g1", "g2"]), notes=file.notes, stated=COUNTS)

    register(expression, recognises, read, "same", extension=".toy")
    paths = write(tmp_path)
    for given in (paths, tmp_path):
        assert read_expression(given).to_frame().T.to_dict("list") == SAMPLES
    assert read_expression(paths[0]).to_frame().T.to_dict("list") == {"wt": SAMPLES["wt"]}


@toys
def test_a_format_of_tracks(tmp_path, register, write, recognises, values_of):
    def read(file):
        return pd.DataFrame({"chrom": "chr1", "start": [0, 50, 100], "end": [50, 100, 150], "value": values_of(file)})

    register(genome, recognises, read, COUNTS)
    first, second = write(tmp_path)
    table = read_chip([first, second])
    assert table.reference.join(table.other).to_dict("list") == SAMPLES and table.stated == COUNTS
    second.write_text("chr1\t0\t50\t7\nchr1\t50\t100\t8\nchr1\t100\t150\t9\n")
    beside_bedgraph = read_chip([first, second])
    assert beside_bedgraph.other.ko.tolist() == [7, 8, 9] and beside_bedgraph.stated is None


@toys
def test_a_format_of_channels(tmp_path, register, write, recognises, values_of):
    register(genome, recognises, lambda file: ChipChannels(rows=numbered_rows(3), values={file.label: values_of(file)}))
    first, second = write(tmp_path)
    table = read_chip([first, second])
    assert table.reference.join(table.other).to_dict("list") == SAMPLES
    second.write_text("chr1\t0\t50\t7\nchr1\t50\t100\t8\n")
    with pytest.raises(gx.InputError, match="same format"):
        read_chip([first, second])


def test_channels_of_one_name_do_not_overwrite_each_other(tmp_path, register):
    register(genome, is_text_toy, lambda file: ChipChannels(rows=numbered_rows(3), values={"ip": text_values(file)}))
    table = read_chip(text_files(tmp_path))
    assert table.reference["wt ip"].tolist() == SAMPLES["wt"] and table.other["ko ip"].tolist() == SAMPLES["ko"]
