"""A file that is cut or corrupted gives an InputError, or a read that is right wherever the file is."""

import gzip

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.io import read_annotation, read_chip
from gpuexpr.io.genome.annotation import read_genes
from tests.io.genome import samples
from tests.io.genome.samples import COUNTS, written

N_TRIALS = 40


def damaged_copies(whole, seed=0):
    rng = np.random.default_rng(seed)
    for trial in range(N_TRIALS):
        at = int(rng.integers(len(whole)))
        yield whole[:at] + (bytes([whole[at] ^ int(rng.integers(1, 256))]) + whole[at + 1 :] if trial % 2 else b"")


def outcomes(path, read):
    """What is read of each damaged copy that is not refused."""
    for content in damaged_copies(path.read_bytes()):
        path.write_bytes(content)
        try:
            yield read()
        except gx.InputError:
            continue


def chip_rows(paths):
    table = read_chip(paths)
    return np.hstack([table.reference, table.other]).tolist()


def feature_rows(paths):
    read_annotation(paths[0])
    return read_genes(paths[0]).to_numpy().tolist()


TEXTS = {
    "table": (chip_rows, samples.table("a", "b")),
    "bedGraph": (chip_rows, samples.bedgraph(0), samples.bedgraph(1)),
    "GenePix": (chip_rows, samples.genepix()),
    "pair": (chip_rows, samples.pair(0), samples.pair(1), samples.pos()),
    "pos": (chip_rows, samples.pos(), samples.pair(0), samples.pair(1)),
    "BED": (feature_rows, samples.bed()),
    "narrowPeak": (feature_rows, samples.narrowpeak()),
    "GFF": (feature_rows, samples.gff()),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_damaged_text(tmp_path, kind):
    read, *texts = TEXTS[kind]
    paths = written(tmp_path, **dict(zip("abc", texts, strict=False)))
    right = read(paths)
    for rows in outcomes(paths[0], lambda: read(paths)):
        # Text has no checksum: the damaged row may be wrong, and a track is 0 from where it was cut.
        assert sum(row not in right and row[0] != 0 for row in rows) <= 1


def write_bigwig(path, sample):
    intervals = [("chr1", 100 * i, 100 * i + 100, float(value)) for i, value in enumerate(COUNTS[:, sample])]
    pytest.importorskip("pybigtools").open(str(path), "w").write({"chr1": 5000}, iter(intervals))


BINARIES = {
    "bw": write_bigwig,
    "bam": lambda path, sample: samples.bam(path, samples.fragments(200, sample)),
    "gz": lambda path, sample: path.write_bytes(gzip.compress(samples.bedgraph(sample).encode(), mtime=0)),
}


@pytest.mark.parametrize("kind", BINARIES)
def test_damaged_binary_files(tmp_path, kind):
    paths = [tmp_path / f"{name}.{kind}" for name in "ab"]
    for sample, path in enumerate(paths):
        BINARIES[kind](path, sample)
    right = chip_rows(paths)
    assert all(rows == right for rows in outcomes(paths[0], lambda: chip_rows(paths)))
