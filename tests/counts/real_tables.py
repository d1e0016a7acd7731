"""The real tables of reference/make_voom.R, and edgeR's answers on them."""

import json
from functools import cache

import numpy as np
import pandas as pd

from tests.support import ROOT, data

EDGER = json.loads((ROOT / "tests/reference/voom.json").read_text())
YEAST = "rnaseq/yeast/counts.txt"
#: The file, its columns, and the sheet, whose columns are the model's terms.
CASES = {
    "yeast": (YEAST, np.arange(96), {"group": np.repeat(["a", "b"], 48)}),
    "yeast_unequal": (YEAST, np.arange(25, 96), {"group": np.repeat(["a", "b"], [23, 48])}),
    "yeast_pairs": (YEAST, np.r_[:12, 48:60], {"group": np.repeat(["a", "b"], 12), "pair": list("ABCDEFGHIJKL") * 2}),
    "pasilla": ("rnaseq/pasilla/pasilla_gene_counts.tsv", np.arange(7), {"group": [*"aaaabbb"], "run": [*"ssppspp"]}),
    "mirna": ("rnaseq/mirna/mouse_counts_mar_2017.txt", np.arange(6), {"group": list("aaabbb")}),
    "tissues": ("chipseq/atac_tissues.tsv.gz", np.arange(2, 8), {"group": list("aabbcc")}),
}


@cache
def _read(path):
    return pd.read_csv(data(path), sep="\t", index_col=0).to_numpy().T


def real_case(name):
    """Samples x genes counts, the formula and the sheet."""
    path, columns, sheet = CASES[name]
    return _read(path)[columns], "~ " + " + ".join(sheet), pd.DataFrame(sheet)
