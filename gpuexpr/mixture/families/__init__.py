"""The covariance families that `model=` and ``--models`` name. A new one is a module here and a row of `FAMILIES`."""

from gpuexpr.errors import check_choice
from gpuexpr.mixture.families.spectral import MODELS, Spectral
from gpuexpr.mixture.gaussians import Family

FAMILIES: dict[str, Family] = {
    **{name: Spectral(name) for name in MODELS},
    # mclust's names for one dimension.
    "E": Spectral("EII"),
    "V": Spectral("VII"),
}


def family(model: str) -> Family:
    check_choice("model", model, FAMILIES)
    return FAMILIES[model]


def usual_models(dimension: int) -> tuple[str, ...]:
    """Those that are compared unless others are asked for. In one dimension only the first two differ."""
    return MODELS if dimension > 1 else MODELS[:2]


__all__ = ["FAMILIES", "MODELS", "Spectral", "family", "usual_models"]
