"""AnnData, HDF5 and 10x files as other programs, versions and machines leave them."""

import errno
import sys

import h5py
import numpy as np
import pytest

from gpuexpr import InputError
from gpuexpr.io import read_chip, read_expression

X = np.arange(6.0).reshape(2, 3)


def encoded(node, kind, version="0.2.0", text=str):
    node.attrs.update({"encoding-type": text(kind), "encoding-version": text(version)})
    return node


def strings(group, name, cells, text=str):
    encoded(group.create_dataset(name, data=cells, dtype=h5py.string_dtype()), "string-array", text=text)


def h5ad(path, text=str, **stored):
    with h5py.File(path, "w") as root:
        root.create_dataset("X", data=X, **stored)
        for name, index in (("obs", ["a", "b"]), ("var", ["x", "y", "z"])):
            group = encoded(root.create_group(name), "dataframe", text=text)
            group.attrs.update({"_index": text("names"), "column-order": [text("copy")]})
            for column in ("names", "copy"):
                strings(group, column, index, text)
    return path


def test_attributes_of_a_fixed_length(tmp_path):
    assert read_expression(h5ad(tmp_path / "a.h5ad", np.bytes_)).samples["copy"].to_dict() == {"a": "a", "b": "b"}


def test_members_that_are_stored_by_number(tmp_path):
    with h5py.File(path := h5ad(tmp_path / "a.h5ad"), "r+") as root:
        del root["obs"]
        obs = encoded(root.create_group("obs"), "dataframe", "0.3.0")
        obs.attrs["df:index"] = 1
        for name, cells in {"columns": ["a/b", ""], "column_0": ["u", "v"], "column_1": ["a", "b"]}.items():
            strings(obs, name, cells)
        layers = encoded(root.create_group("layers"), "dict")
        layers.attrs["dict:keys"], layers["item_0"] = ["counts"], 2 * X
    data = read_expression(path, layer="counts")
    assert data.samples["a/b"].to_dict() == {"a": "u", "b": "v"} and data.values.tolist() == (2 * X).tolist()


def test_a_missing_plugin_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    if h5py.h5z.filter_avail(32015):
        pytest.skip("this HDF5 has Zstandard")
    with pytest.raises(InputError, match=r"Zstandard.*hdf5plugin"):
        read_expression(h5ad(tmp_path / "a.h5ad", compression=32015, allow_unknown_filter=True))


def test_locks_are_not_damage(tmp_path, monkeypatch):
    path, real = h5ad(tmp_path / "a.h5ad"), h5py.File

    def failing(code):
        def opened(name, mode, locking=None):
            if locking is None:
                raise OSError(code, "Unable to synchronously open file (unable to lock file)")
            return real(name, mode, locking=locking)

        return opened

    monkeypatch.setattr(h5py, "File", failing(errno.EAGAIN))
    with pytest.raises(InputError, match="held by a program"):
        read_expression(path)
    monkeypatch.setattr(h5py, "File", failing(errno.ENOLCK))
    assert read_expression(path).values.tolist() == X.tolist()


@pytest.mark.parametrize(
    "features", ["E1,A,Gene Expression\nE2,B,Gene Expression\n", '"E1" "A"\n"E2" "B"\n', "E1\tA\tx,y\nE2\tB\tx,y\n"]
)
def test_features_that_were_saved_with_another_separator(tmp_path, features):
    (tmp_path / "matrix.mtx").write_text("%%MatrixMarket matrix coordinate integer general\n2 1 1\n1 1 4\n")
    (tmp_path / "features.tsv").write_text(features)
    (tmp_path / "barcodes.tsv").write_text("cell 1\n")
    data = read_expression(tmp_path)
    assert data.genes["symbol"].to_dict() == {"E1": "A", "E2": "B"} and list(data.index) == ["cell 1"]


def test_ballgowns_table_is_not_taken_for_featurecounts(tmp_path):
    header = "t_id chr strand start end t_name num_exons length gene_id gene_name cov FPKM\n"
    (path := tmp_path / "t_data.ctab").write_text((header + "1 1 + 5 90 T1 1 86 G1 A 2.5 7.5\n").replace(" ", "\t"))
    assert read_expression(path).to_frame().to_dict("list") == {"T1": [7.5]}


def test_an_agilent_scan_gives_two_channels_and_their_places(tmp_path):
    (path := tmp_path / "scan.txt").write_text(
        "TYPE integer integer text text float float\n"
        "FEATURES FeatureNum ControlType ProbeName SystematicName gProcessedSignal rProcessedSignal\n"
        "DATA 1 1 DarkCorner DarkCorner 60.5 70.5\n"
        "DATA 2 0 A_1 chr17:000001001-000001060 400.5 900.5\n"
        "DATA 3 0 A_2 chr17:000002001-000002060 300.5 200.5\n".replace(" ", "\t")
    )
    table = read_chip([path])
    assert np.ravel(table.reference).tolist() == [400.5, 300.5] and np.ravel(table.other).tolist() == [900.5, 200.5]
    assert table.intervals["start"].tolist() == [1000, 2000]
