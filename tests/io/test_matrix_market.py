"""A matrix.mtx is read exactly or refused. SciPy's reader can crash, so these files are read in a child process."""

import gzip
import json
import subprocess
import sys

import pytest

REAL = b"%%MatrixMarket matrix coordinate real general\n% made up\n2 3 3\n1 1 4\n2 2 1.5\n2 3 25"
COUNTS = REAL.replace(b"real", b"integer").replace(b"1.5", b"7")
PADDED = REAL.replace(b" 4\n", b" 4.000e+00\n").replace(b"1.5", b"1.500e+00").replace(b"25", b"2.500e+01")
VALUES = [[4, 0], [0, 1.5], [0, 25]]
WHOLE = {
    "newline": REAL + b"\n",
    "no newline": REAL,
    "space": REAL + b" ",
    "tab": REAL + b"\t",
    "blank lines": REAL + b"\n\n  ",
    "CR": REAL.replace(b"\n", b"\r") + b"\r",
    "CRLF": REAL.replace(b"\n", b"\r\n") + b"\r\n",
    "half a CRLF": REAL.replace(b"\n", b"\r\n") + b"\r",
    "tabs": REAL.replace(b" ", b"\t"),
    "mark and Ctrl-Z": b"\xef\xbb\xbf" + REAL + b"\n\x1a",
    "padded": PADDED,
    "array": b"%%MatrixMarket matrix array real general\n2 3\n4\n0\n0\n1.5\n0\n25 ",
}
DAMAGED = {
    "exponent": (REAL + b"e-", "line 6"),
    "exponent and newline": (REAL + b"e\n", "line 6"),
    "no value": (REAL[:-3], "line 6"),
    "no value in counts": (COUNTS[:-2], "Line 6"),
    "no column": (REAL.replace(b"2 2 1.5", b"2 1.5"), "line 5"),
    "no line": (REAL[:-6], "Truncated"),
    "NUL": (REAL + b"\0\n", "NUL"),
    "comma": (REAL.replace(b"1.5", b"1,5"), "line 5"),
    "a fourth number": (REAL + b" 1\n", "line 6"),
    "a fraction in counts": (COUNTS + b".5\n", "write real"),
    "an exponent in counts": (COUNTS + b"e+05\n", "write real"),
    "symmetric": (REAL.replace(b"general", b"symmetric"), "symmetric and 2 x 3"),
}
CUTS = {f"cut at {size}": PADDED[:size] for size in range(len(PADDED))}
# Past the start that is looked at before a large file is streamed.
LATE_NUL = REAL.replace(b"2 3 25", b"\n" * 2**18 + b"2 3 25\0\n")
CHILD = """
import json, sys
from pathlib import Path
import gpuexpr as gx
from gpuexpr.io.expression import matrix_market, tenx

if sys.argv[2] != "text":
    tenx._LARGEST_TEXT, matrix_market._CHUNK = 0, 64
found = {}
for folder in Path(sys.argv[1]).iterdir():
    try:
        data = gx.io.read_expression(folder)
        found[folder.name] = {"values": data.to_frame().to_numpy().tolist(), "notes": " ".join(data.notes)}
    except gx.InputError as error:
        found[folder.name] = {"error": str(error).replace(str(folder), "")}
print(json.dumps(found))
"""


@pytest.fixture(scope="module", params=["text", "streamed", "gzip"])
def read(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("mtx")
    files = WHOLE | CUTS | {name: text for name, (text, _) in DAMAGED.items()} | {"late": LATE_NUL, "counts": COUNTS}
    for name, text in files.items():
        (folder := root / name).mkdir()
        (folder / "features.tsv").write_text("g1\tA\ng2\tB\n")
        (folder / "barcodes.tsv").write_text("c1\nc2\nc3\n")
        if request.param == "gzip":
            (folder / "matrix.mtx.gz").write_bytes(gzip.compress(text))
        else:
            (folder / "matrix.mtx").write_bytes(text)
    child = subprocess.run([sys.executable, "-c", CHILD, root, request.param], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    return json.loads(child.stdout)


def test_a_whole_file_is_read_however_it_ends(read):
    assert {name: read[name].get("values", read[name]) for name in WHOLE} == dict.fromkeys(WHOLE, VALUES)
    assert read["counts"]["values"] == [[4, 0], [0, 7], [0, 25]]


def test_a_last_number_that_may_have_lost_digits_gets_a_note(read):
    assert [name for name in WHOLE if "no last newline" in read[name]["notes"]] == ["no newline", "tabs", "padded"]


def test_damage_is_refused_with_its_place(read):
    assert {name: read[name] for name, (_, words) in DAMAGED.items() if words not in read[name].get("error", "")} == {}
    assert "line 262" in read["late"]["error"]


def test_no_cut_of_padded_numbers_is_read(read):
    assert [name for name in CUTS if "error" not in read[name]] == []
