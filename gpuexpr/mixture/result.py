"""A fitted mixture, and its file."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.kernels import small, whitened
from gpuexpr.backend.space import Array, Host, host_space, map_arrays, space_of, to_host
from gpuexpr.backend.storage import PathLike, load_archive, save_archive
from gpuexpr.errors import InputError, check_count
from gpuexpr.mixture import layouts
from gpuexpr.mixture.bootstrap import MixtureBootstrap, bootstrap
from gpuexpr.mixture.evaluation import Exact, Step, draw_rows, labels_of, likeliest, log_densities, shares
from gpuexpr.mixture.families import family
from gpuexpr.mixture.options import Options
from gpuexpr.mixture.parameters import Parameters, each
from gpuexpr.mixture.projection import Projection, take_projection
from gpuexpr.mixture.refits import Refits
from gpuexpr.table.aliases import AnnData, Data, Frame, Vector
from gpuexpr.table.containers import Table, computing_like
from gpuexpr.table.deferred import Deferred
from gpuexpr.table.labels import Names, check_same_rows, has_names, is_pandas
from gpuexpr.table.result import Result, class_table, make_frame

_KIND, _VERSION = "gpuexpr mixture", 2
_SCALARS = ("model", "log_likelihood", "n_parameters", "n_observations", "entropy", "converged")
#: What `write_to` stores.
_FACTS = ("model", "n_components", "log_likelihood", "bic", "icl", "noise_proportion", "regularization")
_ARRAYS = ("proportions", "means", "variances", "df")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """What every fit by EM reports.

    `proportions` is (K) and `means` (K, d), and each kind of fit has `covariances` (K, d, d). `n_observations` is the
    total weight. `history` holds the kept start's log-likelihood on the whole data, every few iterations.
    """

    model: str
    proportions: Array
    means: Array
    log_likelihood: float
    n_parameters: int
    n_observations: float
    #: Minus the summed log of each row's largest posterior.
    entropy: float
    converged: bool
    history: tuple[float, ...]
    row_names: Names = None
    column_names: Names = None
    notes: tuple[str, ...] = ()
    _starts: dict[str, list[Any]] = field(default_factory=dict)
    _posterior: Deferred | None = None

    @property
    def bic(self) -> float:
        """``-2 log L + parameters x log n``. Smaller is better; mclust prints the opposite sign."""
        return bic(self.log_likelihood, self.n_parameters, self.n_observations)

    @property
    def icl(self) -> float:
        """BIC plus twice the entropy of the most probable classes. Smaller is better."""
        return self.bic + 2 * self.entropy

    @property
    def posterior(self) -> Array:
        """(n, K), with noise as a further column. For a large table that is not in memory, it waits for first use."""
        if self._posterior is None:
            raise InputError("This fit was saved without its rows; call predict_proba on the data.")
        return self._posterior.get()

    @cached_property
    def labels(self) -> Array:
        """(n) most probable components, numbered from 0. Noise is -1."""
        with space_of(self.posterior).active():
            return labels_of(self.posterior, self.means.shape[0])

    @cached_property
    def starts(self) -> Frame:
        """One row per start: its ``kind``, ``log_likelihood``, ``iterations``, ``status``, and ``best``.

        A start that lost the race on a subsample shows the best log-likelihood less its deficit there.
        """
        return make_frame(self._starts)

    def _headline(self) -> str:
        return f"{self.model} on {self.n_observations:,.0f} rows: BIC {self.bic:,.2f}"

    def _answer(self) -> dict[str, object]:
        return {"means": class_table("proportion", self.proportions, self.means, self.column_names)}


def bic(log_likelihood: float, n_parameters: int, n_observations: float) -> float:
    return -2 * log_likelihood + n_parameters * math.log(n_observations)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MixtureFit(Fit):
    """See `fit_mixture`. Components are in increasing order of their means' first coordinate.

    `proportions` and `noise_proportion` add up to 1. `log_likelihood` is the plain one, with no penalty.
    """

    #: None, ``"prior"``, or the number or (d) numbers that were added to the variances.
    regularization: str | float | Host | None = None
    noise_proportion: float = 0.0
    #: (K) degrees of freedom of Student components.
    df: Array | None = None
    #: The parameters in float64 on the host, whatever the data's type.
    _exact: Exact
    #: From a table as it was read to the fit's coordinates, in a mixture that the command saved.
    _projection: Projection | None = None

    @property
    def n_components(self) -> int:
        return int(self.means.shape[0])

    @cached_property
    def covariances(self) -> Array:
        """(K, d, d). Those of Student components are their scale matrices."""
        return self._placed(np.array(layouts.in_full(self._exact.parameters.covariances, self.n_components)[0]))

    @cached_property
    def variances(self) -> Array:
        """(K, d) the diagonals of `covariances`, which a diagonal model is spared forming."""
        return self._placed(
            np.array(np.broadcast_to(layouts.variances(self._exact.parameters.covariances)[0], self.means.shape))
        )

    def _placed(self, values: Host) -> Array:
        with space_of(self.means).active():
            return space_of(self.means).floats(values)

    def predict(self, x: Data, *, device: str | None = None) -> Array:
        """(m) most probable components of new rows, or -1 for noise. NaN is a missing value."""
        return self._apply(likeliest, x, device)

    def predict_proba(self, x: Data, *, device: str | None = None) -> Array:
        """(m, K) posteriors of new rows, with noise as a further column. A row with no value gets the proportions."""
        return self._apply(shares, x, device)

    def log_density(self, x: Data, *, device: str | None = None) -> Array:
        """(m) log-densities of new rows, in the values that each has."""
        return self._apply(log_densities, x, device)

    def _apply(self, step: Step, x: Data, device: str | None) -> Array:
        if self._projection is not None:
            x = self._projection.onto(x, self.column_names, device)
        with computing_like(x, self.column_names, self.means.shape[1], device, allow_missing=True) as table:
            (n, d), is_diagonal = table.shape, self._exact.parameters.layout == layouts.DIAGONAL
            whitened.expect(table.space, d, n * self.n_components, diagonal=is_diagonal)
            if incomplete := table.has_missing():
                small.whitener.expect(host_space(), 0)
            return table.deliver(self._exact.stack(table.rows, step, incomplete))

    def sample(self, n: int, *, seed: int = 0) -> tuple[Array, Array]:
        """(n, d) rows drawn from the mixture, and the (n) components that they came from. Noise is left out."""
        rng = generator(seed)
        proportions, means, covariances, _, df = each(lambda part: part[0], self._exact.parameters)
        labels = rng.choice(len(proportions), check_count("n", n), p=proportions / proportions.sum())
        space = space_of(self.means)
        return space.floats(draw_rows(means, covariances, labels, rng, df)), space.index(labels)

    def bootstrap(
        self,
        x: Data,
        n_resamples: int = 200,
        *,
        weights: Vector | None = None,
        confidence: float = 0.95,
        seed: int = 0,
        device: str | None = None,
    ) -> MixtureBootstrap:
        """Standard errors and percentile intervals, from resamples of the rows, and `weights`, that were fitted.

        Each resample starts from this fit, with its options, and its components are matched to these.
        One that collapses is left out, counted, and warned of.
        """
        if self._projection is not None:
            x = self._projection.onto(x, self.column_names, device)
        with computing_like(x, self.column_names, self.means.shape[1], device, allow_missing=True) as table:
            refits = self._refits(table, table.weights(weights), n_resamples)
            if not math.isclose(refits.log_likelihood, self.log_likelihood, abs_tol=1e-3 * self.n_observations):
                raise InputError(
                    f"x is not the table that was fitted: its log-likelihood is {refits.log_likelihood:,.1f}, and the "
                    f"fit's {self.log_likelihood:,.1f}. Give the same rows and weights, or fit these first."
                )
            return table.deliver(bootstrap(refits, n_resamples, confidence, seed))

    def _refits(self, table: Table, weights: Host | None, count: int) -> Refits:
        parameters = self._exact.parameters
        options = Options(self.regularization, parameters.noise is not None, "gaussian" if self.df is None else "t")
        return Refits(table, weights, family(self.model), options, parameters, check_count("n_resamples", count, 2))

    def row_table(self) -> Frame:
        """Each row's ``label`` and posteriors ``p0``, ``p1``... and perhaps ``p_noise``, under the rows' names."""
        posterior = to_host(self.posterior)
        names = [*(f"p{k}" for k in range(self.n_components)), "p_noise"]
        columns = dict(zip(names, posterior.T, strict=False))
        return make_frame({"label": self.labels, **columns}, self.row_names)

    def write_to(self, adata: AnnData, key: str = "mixture", *, x: Data = None) -> None:
        """Store ``obs[key]``, ``obs["<key>_uncertainty"]``, ``obsm["<key>_posterior"]`` and ``uns[key]``.

        The AnnData's rows must be those that were fitted. For any others, give their values as `x`.
        """
        import pandas as pd

        if not isinstance(key, str) or not key or "/" in key:
            raise InputError(f"key is {key!r}; give a name with no slash, such as 'mixture'.")
        posterior = to_host(self.posterior if x is None else self.predict_proba(x))
        names = self.row_names if x is None else getattr(x, "obs_names", x.index if is_pandas(x) else None)
        check_same_rows(names, adata.obs_names, len(posterior))
        # Text, as scanpy's clusters are. Noise comes last, where its posterior is.
        classes = np.array([*map(str, range(self.n_components)), "noise"], dtype=object)[: posterior.shape[1]]
        adata.obs[key] = pd.Categorical.from_codes(posterior.argmax(axis=1), pd.Index(classes, dtype=object))
        adata.obs[f"{key}_uncertainty"] = 1 - posterior.max(axis=1)
        adata.obsm[f"{key}_posterior"] = posterior.copy()
        facts = {name: value for name in (*_FACTS, *_ARRAYS) if (value := getattr(self, name)) is not None}
        if has_names(self.column_names):
            facts["variables"] = np.array([*map(str, self.column_names)], dtype=object)
        adata.uns[key] = {name: to_host(v).copy() if getattr(v, "shape", ()) else v for name, v in facts.items()}
        # scanpy's colours of an earlier fit would not suit these classes.
        adata.uns.pop(f"{key}_colors", None)

    def save(self, path: PathLike) -> None:
        """Write the model and its starts to a versioned .npz file, which `load_mixture` reads."""
        facts = {name: getattr(self, name) for name in (*_SCALARS, "notes", "history")}
        facts["starts"] = self._starts
        facts["single"] = space_of(self.means).itemsize == 4
        facts["column_names"] = self.column_names.astype(str).tolist() if has_names(self.column_names) else None
        used = self.regularization
        facts["regularization"] = used.tolist() if isinstance(used, np.ndarray) else used
        arrays = {name: part[0] for name, part in self._exact.parameters._asdict().items() if part is not None}
        if self._exact.log_sides is not None:
            arrays["log_sides"] = self._exact.log_sides
        more_facts, more_arrays = ({}, {}) if self._projection is None else self._projection.archived()
        save_archive(path, _KIND, _VERSION, facts | more_facts, **arrays, **more_arrays)


def shown_fields(parameters: Parameters) -> dict[str, Any]:
    """The fields of `MixtureFit` that follow from a batch of one."""
    noise = 0.0 if parameters.noise is None else float(parameters.noise[0])
    return {
        "proportions": parameters.proportions[0] * (1 - noise),
        "means": parameters.means[0].copy(),
        "noise_proportion": noise,
        "df": None if parameters.df is None else parameters.df[0].copy(),
    }


def load_mixture(path: PathLike) -> MixtureFit:
    """Read a fit that `MixtureFit.save` wrote. It predicts and samples, but holds no rows."""
    import pandas as pd

    facts, arrays = load_archive(path, _KIND, _VERSION)
    try:
        projection = take_projection(facts, arrays)
        log_sides, used = arrays.pop("log_sides", None), facts.get("regularization")
        parameters = Parameters(**{name: part[None] for name, part in arrays.items()})
        shown = map_arrays(lambda a: a.astype(np.float32 if facts["single"] else np.float64), shown_fields(parameters))
        return MixtureFit(
            **shown,
            regularization=np.array(used) if isinstance(used, list) else used,
            **{name: facts[name] for name in _SCALARS},
            notes=tuple(facts["notes"]),
            history=tuple(facts["history"]),
            column_names=None if facts["column_names"] is None else pd.Index(facts["column_names"]),
            _starts=facts["starts"],
            _exact=Exact(parameters, log_sides),
            _projection=projection,
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}.") from None
