import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.io import read_chip
from gpuexpr.study.design.baseline import ControlCameSecond, is_an_input
from gpuexpr.study.design.sides import sides_by_names
from gpuexpr.study.record import Record
from tests.io.genome import samples
from tests.io.genome.samples import COUNTS, written


def chosen(names):
    reference, other = sides_by_names(names.split(), None, None, False, record := Record())
    return reference, other, record.steps


@pytest.mark.parametrize(
    ("names", "reference", "is_input"),
    [
        ("IP INPUT", "INPUT", True),
        ("Input IP", "Input", True),
        ("CTCF rabbitIgG", "rabbitIgG", True),
        ("K4 WCE_2", "WCE_2", True),
        ("ctrl_IP ctrl_input", "ctrl_input", True),
        ("IgG input", "input", False),
        ("KO_input WT_input", "WT_input", False),
        ("ko1 ko2 wt1 wt2", "wt1 wt2", False),
        ("E2_1 E2_2 none_1 none_2", "none_1 none_2", False),
        ("wt_drug wt_DMSO", "wt_DMSO", False),
        ("WT mock", "mock", False),
        ("treated control", "control", False),
        ("shMYC shCtrl", "shCtrl", False),
        ("Suz12 total", "total", False),
        ("infected mock", "mock", False),
        ("bulk low_input", "bulk", False),
        ("WT KO_vs_input", "WT", False),
        ("WT trigger", "WT", False),
        ("input/a.bam other/b.bam", "input/a.bam", False),
        ("a1 a2 b1 b2", "a1 a2", False),
        ("WT_3 KO_7 WT_5 KO_12", "WT_3 WT_5", False),
        ("WT_rep1_H3K4 KO_rep1_H3K4 WT_rep2_H3K4 KO_rep2_H3K4", "WT_rep1_H3K4 WT_rep2_H3K4", False),
        ("WT1_H3K4me3 WT2_H3K4me3 KO1_H3K4me3 KO2_H3K4me3", "WT1_H3K4me3 WT2_H3K4me3", False),
        ("H3K4me1_1 H3K4me1_2 H3K4me3_1 H3K4me3_2", "H3K4me1_1 H3K4me1_2", False),
        ("WT_R1.mLb.bam WT_R2.mLb.bam KO_R1.mLb.bam", "WT_R1.mLb.bam WT_R2.mLb.bam", False),
        ("GSM11_WT_a GSM12_WT_b GSM13_KO_a GSM14_KO_b", "GSM11_WT_a GSM12_WT_b", False),
        ("wt/rep1.bam wt/rep2.bam ko/rep1.bam ko/rep2.bam", "wt/rep1.bam wt/rep2.bam", False),
        ("K562CtcfRep1 K562CtcfRep2 K562InputRep1", "K562InputRep1", True),
        ("IP1 IP2 IP3 input", "input", True),
        ("dox-_1 dox+_1 dox-_2 dox+_2", "dox-_1 dox-_2", False),
        ("prep1 prep2 ctl1 ctl2", "ctl1 ctl2", False),
        ("WT KO_1 KO_2", "WT", False),
    ],
)
def test_names_say_which_is_the_reference(names, reference, is_input):
    found, other, steps = chosen(names)
    assert found == reference.split() and sorted(found + other) == sorted(names.split())
    assert is_an_input(found, other) == is_input
    assert (ControlCameSecond(tuple(found)) in steps) == (names.split()[0] not in found)


@pytest.mark.parametrize(
    "names",
    [
        "WT KO input",
        "H3K4me1 H3K4me2 input",
        "H3K4me1 H3K4me3 H3K27me1 H3K27me3",
        "Cbx2 Cbx7 input",
        "day0 day7 input",
        "Cbx1_rep1 Cbx1_rep2 Cbx2_rep1 Cbx2_rep2 input_rep1",
        "WT_IP WT_input KO_IP KO_input",
        "SRR11 SRR12 SRR13 input",
        "s1 s2 s3 s4",
        "a+ a- b+ b-",
        "WT_1h WT_2h KO_1h KO_2h",
        "GSM1_rep1 GSM2_rep2 GSM3_rep1 GSM4_rep2",
        "slide1_cy3 slide1_cy5 slide2_cy3 slide2_cy5",
        "7001_532 7001_635 7002_532 7002_635",
    ],
)
def test_names_that_do_not_settle_it(names):
    with pytest.raises(gx.InputError, match="--columns"):
        chosen(names)


def test_columns_overrule_the_names(tmp_path):
    table = read_chip(written(tmp_path, t=samples.table("IP", "input")), columns=("IP", "input"))
    assert list(table.reference) == ["IP"] and not table.reference_is_input


def test_genepix_slides_are_grouped_by_channel(tmp_path):
    paths = written(tmp_path, a=samples.genepix(0, 1), b=samples.genepix(2, 3))
    table = read_chip(paths)
    assert np.array_equal(table.reference, COUNTS[:, [1, 3]]) and table.stated.kind == "intensities"
    assert np.array_equal(read_chip(paths, dye_swap=True).reference, COUNTS[:, [1, 2]])


def test_slides_whose_ratios_are_opposite_need_an_option(tmp_path):
    paths = written(tmp_path, a=samples.genepix(0, 1), b=samples.genepix(2, 3, "532/635"))
    with pytest.raises(gx.InputError, match="--dye-swap"):
        read_chip(paths)
    assert np.array_equal(read_chip(paths, dye_swap=True).reference, COUNTS[:, [1, 2]])
