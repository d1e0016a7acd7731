"""Names of factors, samples and genes in a fit's tables and sentences."""

from dataclasses import fields

import numpy as np
import pandas as pd

import gpuexpr as gx

SHEET = pd.DataFrame({"type": list("aabbaabb"), "genotype": list("abababab")})
Y = np.random.default_rng(0).normal(size=(8, 3))


def test_a_factor_is_not_mistaken_for_the_end_of_anothers_name():
    assert gx.lm(Y, "~ 0 + type + genotype", SHEET).baselines() == [
        "The coefficients of genotype are differences from 'a'."
    ]
    assert sorted(gx.lm(Y, "~ type * genotype", SHEET, reference={"type": "b"}).baselines()) == [
        "The coefficients of genotype are differences from 'a'.",
        "The coefficients of type are differences from 'b'.",
    ]


def test_predictions_for_samples_named_by_several_levels():
    new = SHEET.drop_duplicates().set_index(["type", "genotype"], drop=False).rename_axis(["first", "second"])
    table = gx.lm(Y, "~ type + genotype", SHEET).predict(new)
    assert table["sample"].tolist() == list(new.index) * 3


def test_a_gene_may_be_chosen_by_a_numpy_integer():
    fit = gx.lm(Y, "~ type", SHEET)
    best = fit.residual_variance.argmin()
    assert np.array_equal(fit.diagnostics(best).cook, fit.diagnostics([int(best)]).cook)


def test_a_mixed_fit_can_be_made_from_the_fields_of_the_first_release():
    fit = gx.lmm(Y, "~ type + (1 | genotype)", SHEET)
    released = {field.name for field in fields(fit)} - {"prior_df", "_moderated"}
    rebuilt = gx.MixedFit(**{name: getattr(fit, name) for name in released})
    pd.testing.assert_frame_equal(rebuilt.coefficients(), fit.coefficients())
