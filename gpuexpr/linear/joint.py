"""The course's joint model 8.6: fixed effects for each gene, and a random sample effect shared by all."""

from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.ops import column_sums
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.errors import InputError
from gpuexpr.linear.design import build_design
from gpuexpr.linear.formula import fixed_only
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.responses import take_responses
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import solve_block
from gpuexpr.table.aliases import Data, Sheet
from gpuexpr.table.containers import computing
from gpuexpr.table.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class JointFit(Result):
    """REML variances, and the (samples) predicted `effects`. The fixed effects are those of `lm`."""

    sample_variance: float
    residual_variance: float
    effects: Array
    deviance: float
    aic: float
    bic: float

    def _headline(self) -> str:
        return f"with variances of {self.sample_variance:.4g} between samples and {self.residual_variance:.4g} within"


def joint_model(y: Data, formula: str, samples: Sheet, *, device: str | None = None) -> JointFit:
    """Fit all genes of complete samples x genes `y` at once, with one random effect per sample.

    The residuals split into the samples' means over genes and what is left, each with its own
    variance, so REML has a closed form and the joint design is never built.
    """
    with computing(y, device, "y") as table:
        table.reject_non_finite()
        responses = take_responses(table, None)[0]
        genes = table.shape[1]
        design = build_design(fixed_only(formula), joined_sheet(table, samples, []), [])
        df = table.shape[0] - design.basis.shape[1]
        if df < 1 or genes < 2:
            raise InputError("The joint model needs at least two genes, and more samples than coefficients.")
        sums, rss = map(to_host, responses.genes.sum(_residual_sums, responses.basis(design), least=128))
        means: Host = sums / genes
        between = genes * float(means @ means) / df
        within = (float(rss[0]) - between * df) / (df * (genes - 1))
        # The samples' variance cannot be negative.
        if between < within:
            between = within = float(rss[0]) / (df * genes)
        deviance = df * (np.log(between) + (genes - 1) * np.log(within) + genes * (1 + np.log(2 * np.pi)))
        deviance = float(deviance + genes * design.log_determinant)
        effects = table.deliver(means * (1 - within / between))
        n_variances = 2
        return JointFit(
            sample_variance=(between - within) / genes,
            residual_variance=within,
            effects=effects,
            deviance=deviance,
            aic=deviance + 2 * n_variances,
            bic=deviance + n_variances * float(np.log(df * genes)),
        )


def _residual_sums(y: Array, basis: Basis) -> tuple[Array, Array]:
    block = solve_block(y, None, basis, separately=False)
    return column_sums(block.residuals), namespace(y).sum(block.solved.rss, keepdims=True)
