"""Each CPU kernel against its definition, and against code that is not ours."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist, pdist
from scipy.special import logsumexp

import gpuexpr as gx
from gpuexpr.backend import linalg
from gpuexpr.backend.kernels import assignment, cityblock, merging, products, selection, small, softmax, whitened
from gpuexpr.backend.kernels.catalogue import CPU_KERNELS
from gpuexpr.backend.kernels.recursions import Markov, sweeps
from gpuexpr.backend.space import host_space, map_arrays
from gpuexpr.mixture.chains import Chains
from gpuexpr.mixture.scan import Scan
from tests.support import Backend, blobs

#: Around the widths of every processor's lanes, and beyond one stretch of tiles.
LENGTHS = (1, 7, 16, 33, 64, 65, 5000)


@pytest.fixture(autouse=True)
def kernels_on():
    with gx.configure(kernels=True), np.errstate(all="ignore"):
        yield


@pytest.fixture(params=["float64", "float32"])
def cpu(request):
    return Backend("numpy", request.param)


@pytest.fixture(params=[True, False], ids=["kernel", "definition"])
def either_route(request, kernels_on):
    with gx.configure(kernels=request.param):
        yield


def all_close(cpu, found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        cpu.close(ours, theirs)


@pytest.mark.parametrize("kernel", CPU_KERNELS, ids=lambda kernel: kernel.name)
def test_every_kernel_compiles(kernel):
    """Without this, the tests below would compare a definition with itself."""
    for space in map(host_space, kernel.itemsizes):
        assert kernel.loaded(space) is not None, kernel.failure(space)


@pytest.mark.parametrize(("d", "k", "width"), [(1, 1, 3), (2, 4, 6), (3, 40, 10), (12, 2, 91), (9, 5, 10), (40, 3, 81)])
def test_softmax_sums(cpu, d, k, width):
    rng = np.random.default_rng(d)
    for n in LENGTHS:
        x, weights = rng.normal(size=(n, d)), rng.random(n) * (rng.random(n) < 0.9) if n % 2 else None
        weights = rng.random((n, 3)) if n in (7, 5000) else weights
        coefficients, features = rng.normal(size=(3, k, width)), softmax.expand(x, width)
        terms, counted = coefficients @ features.T, np.ones(n) if weights is None else weights.T
        totals = logsumexp(terms, axis=1)
        expected = (np.exp(terms - totals[:, None]) * counted[..., None, :]) @ features, (totals * counted).sum(axis=1)
        placed = None if weights is None else cpu(weights)
        all_close(cpu, softmax.softmax_sums(cpu(x), placed, cpu(coefficients)), expected)
        all_close(cpu, softmax.expanded_sums(cpu(features), placed, cpu(coefficients), False), expected)


def test_exponentials_and_logarithms_are_good_to_the_last_digits(cpu):
    """With one row at the origin, each start's constants are its terms."""
    exponents = cpu(np.linspace(0, -55 if cpu.single else -590, 4001))
    coefficients = np.zeros((len(exponents), 2, 3), cpu.dtype)
    coefficients[:, 1, 0] = exponents
    sums, logs = softmax.softmax_sums(cpu([[0.0]]), None, coefficients)
    odds, eps = np.exp(exponents.astype(np.longdouble)), np.finfo(cpu.dtype).eps
    assert np.abs(sums[:, 1, 0] / (odds / (1 + odds)) - 1).max() < 4 * eps
    assert np.abs(logs - np.log1p(odds)).max() < 2 * eps


@pytest.mark.parametrize("fault", [np.nan, np.inf, -np.inf, 1e30, -1e30])
@pytest.mark.parametrize("component", [0, 2])
def test_a_bad_start_fails_as_in_the_definition_and_alone(cpu, fault, component):
    rng = np.random.default_rng(0)
    x, coefficients = cpu(rng.normal(size=(50, 2))), rng.normal(size=(3, 3, 6))
    coefficients[1, component, 0] = fault
    found = softmax.softmax_sums(x, None, cpu(coefficients))
    expected = softmax.expanded_sums(softmax.expand(x), None, cpu(coefficients), False)
    for ours, defined in zip(found, expected, strict=True):
        assert np.array_equal(np.isfinite(ours), np.isfinite(defined))
        cpu.close(ours[::2], defined[::2])


def forms(rng, starts, k, d):
    whitening = np.tril(rng.normal(size=(starts, k, d, d))) / d + np.eye(d)
    return whitened.Densities(rng.normal(size=(starts, k)), rng.normal(size=(starts, k, d)), whitening)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("layout", ["full", "diagonal", "shared"])
@pytest.mark.parametrize(("d", "k"), [(1, 1), (2, 4), (7, 3), (20, 5)])
def test_squared_lengths(cpu, d, k, layout):
    rng = np.random.default_rng(d)
    for n in LENGTHS:
        x, model, near = rng.normal(size=(n, d)), forms(rng, 3, k, d), rng.random((3, k, n)) < 0.3
        whitening = {"diagonal": model.whitening * np.eye(d), "shared": model.whitening[:, :1]}.get(
            layout, model.whitening
        )
        expected = ((whitening @ (x.T - model.means[..., None])) ** 2).sum(axis=2)
        model = map_arrays(cpu, model._replace(whitening=whitening.sum(axis=2) if layout == "diagonal" else whitening))
        cpu.close(whitened.squared_lengths(cpu(x), model, None), expected)
        listed = whitened.squared_lengths(cpu(x), model, near)
        cpu.close(listed[near], expected[near])
        assert layout == "shared" or (listed[~near] == cpu(whitened.FAR)).all()


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize(("d", "k"), [(1, 1), (2, 4), (7, 3), (20, 5)])
def test_weighted_products(cpu, d, k, diagonal):
    rng = np.random.default_rng(d)
    for n in LENGTHS:
        x, means = rng.normal(size=(n, d)), rng.normal(size=(3, k, d))
        weights = rng.random((3, k, n)) * (rng.random((3, k, n)) < rng.choice([0, 0.2, 1], (3, k, 1)))
        gaps = x - means[:, :, None]
        second = np.einsum("skn,skni,skni->ski" if diagonal else "skn,skni,sknj->skij", weights, gaps, gaps)
        expected = weights.sum(axis=2), np.einsum("skn,skni->ski", weights, gaps), second
        all_close(cpu, whitened.weighted_products(cpu(x), cpu(means), cpu(weights), diagonal), expected)


@pytest.mark.usefixtures("either_route")
def test_normalised_drops_negligible_shares(cpu):
    for n in LENGTHS:
        terms = cpu(np.random.default_rng(n).normal(0, 8, (2, 5, n)))
        logs = logsumexp(terms.astype(float), axis=1)
        shares = np.exp(terms - logs[:, None])
        found = softmax.normalised(terms.copy(), 1e-6)
        all_close(cpu, found, (np.where(shares < 1e-6, 0, shares), logs))
        assert (found[0][shares < 9e-7] == 0).all()


def awkward_matrices(d):
    """(7, 11, d, d): sound ones of every scale, and one each of the kinds that a collapsing start makes."""
    rng = np.random.default_rng(d)
    roots = rng.normal(size=(7, 11, d, 2 * d)) * 10.0 ** rng.integers(-40, 40, size=(7, 11, 1, 1))
    matrices = roots @ roots.mT
    matrices[0, :6] = np.eye(d), -np.eye(d), np.zeros((d, d)), np.ones((d, d)), np.eye(d) * np.nan, np.eye(d) + np.inf
    return matrices


@pytest.mark.parametrize("d", [1, 2, 4, 8, 30])
def test_small_whiteners(d):
    matrices = awkward_matrices(d)
    found, logs = small.whitener(matrices), small.log_determinants(matrices)
    whitening, *expected = linalg.whitener(matrices)
    # LAPACK's general inverse leaves rounding errors above the diagonal.
    expected = np.tril(whitening), *expected
    with gx.configure(kernels=False):
        expected += small.log_determinants(matrices)
    for ours, defined in zip((*found, *logs), expected, strict=True):
        np.testing.assert_allclose(ours, defined, rtol=1e-9, atol=1e-12 * (ours.ndim == 2) + 1e-55)


@pytest.mark.parametrize("d", [1, 2, 4, 8])
def test_small_eigenpairs(d):
    matrices = awkward_matrices(d)
    values, vectors = small.eigh(matrices)
    finite, scale = np.isfinite(matrices).all(axis=(2, 3)), np.abs(matrices).max(axis=(2, 3))[..., None] + 1e-300
    np.testing.assert_allclose(values / scale, linalg.eigh(matrices)[0] / scale, atol=1e-13)
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(d), 0, atol=1e-13)
    np.testing.assert_allclose(((linalg.compose(vectors, values) - matrices) / scale[..., None])[finite], 0, atol=1e-13)


@pytest.mark.parametrize("gaussian", [True, False])
@pytest.mark.parametrize(("n", "k"), [(1, 2), (9, 1), (131, 3), (20_000, 5)])
def test_recursions(cpu, n, k, gaussian):
    rng, d = np.random.default_rng(n), 2 if gaussian else k
    chains = Chains(rng.permutation(n), (rng.random(n) < 0.02) | (np.arange(n) == 0), None)
    x, observed = cpu(rng.normal(size=(n, d))), rng.random(n) < 0.9
    emissions = forms(rng, 1, k, d) if gaussian else None
    model = map_arrays(cpu, Markov(rng.dirichlet(np.ones(k)), rng.dirichlet(np.ones(k), k), emissions))
    scan = Scan.of(x, observed, chains)

    def answers():
        return *scan.totals(model), scan.posterior(model), scan.posterior(model, best=True)

    assert sweeps.has_kernel(scan.space, d)
    with gx.configure(kernels=False):
        defined = answers()
    all_close(cpu, answers(), defined)


@pytest.mark.parametrize("p", [1, 64, 150])
def test_cityblock(cpu, p):
    rng = np.random.default_rng(p)
    for n, m in ((1, 1), (2, 65), (7, 33), (70, 16)):
        a, b = rng.normal(size=(n, p)), rng.normal(size=(m, 2 * p))[:, ::2]
        cpu.close(cityblock.absolute_gaps(cpu(a), cpu(b), False), cdist(a, b, "cityblock"))
        a[0, 0] = b[-1, -1] = np.nan
        for incomplete in (False, True):
            arguments = cpu(a), cpu(b), incomplete
            cpu.close(cityblock.absolute_gaps(*arguments), cityblock.absolute_gaps.definition(*arguments))


@pytest.mark.parametrize("rooted", [True, False])
def test_finishing_finds_the_same_inexact_cells_and_stays_in_its_buffer(cpu, rooted):
    a, b = np.split(np.random.default_rng(0).normal(size=(90, 5)), [19])
    b[[0, 70]], b[5] = a[[3, 18]], np.nan
    squares = [cpu((rows**2).sum(axis=1)) for rows in (a, b)]
    form = products.ProductForm(-2.0, *squares, 0.02 * squares[0], rooted, np.inf if rooted else 9.0)
    around = np.full((21, 200), 7, cpu.dtype)
    buffer = around[1:-1, 3:74]
    found, *cells = products.product_tile(cpu(a), cpu(b), form, buffer)
    defined, *defined_cells = products.product_tile.definition(cpu(a), cpu(b), form, None)
    assert (
        found is buffer and np.array_equal(cells, defined_cells) and {(3, 0), (18, 70)} <= set(zip(*cells, strict=True))
    )
    found[*cells] = defined[*cells] = 0
    cpu.close(found, defined)
    buffer[:] = 7
    assert (around == 7).all()


@pytest.mark.parametrize("limit", [-np.inf, -9, 0, np.inf])
def test_selection_lists_the_cells_at_the_limit_too_even_if_they_are_many(cpu, limit):
    rng = np.random.default_rng(0)
    for n, height in zip(LENGTHS, (1, 2, 3, 4, 5, 64, 20), strict=True):
        a, b = cpu(rng.integers(-2, 3, size=(height, 5))), cpu(rng.integers(-2, 3, size=(n, 5)))
        limits = cpu(limit - np.arange(height) % 2)
        found = np.array(selection.products_within(a, b, limits))
        defined = np.array(selection.products_within.definition(a, b, limits))
        assert np.array_equal(found[:, np.argsort(found[0], kind="stable")], defined)


def test_assignment_gives_ties_to_the_first(cpu):
    rng = np.random.default_rng(0)
    for n in LENGTHS:
        rows, coefficients = cpu(rng.integers(3, size=(n, 9))), cpu(rng.integers(2, size=(3, 20, 9)))
        for weights in (None, cpu(rng.integers(4, size=n)), cpu(rng.integers(4, size=(n, 3)))):
            found = assignment.class_sums(rows, weights, coefficients)
            assert np.array_equal(found, assignment.class_sums.definition(rows, weights, coefficients))


@pytest.mark.parametrize("method", ["single", "complete", "average", "ward", "centroid"])
def test_linkages_are_scipys_even_in_ties(method):
    rng = np.random.default_rng(0)
    tied, equal = rng.integers(3, size=(200, 3)), np.ones((9, 2))
    for x in (rng.normal(size=(2, 1)), rng.normal(size=(300, 4)), tied, equal, 1.5 ** np.arange(40.0)[::-1, None]):
        found, expected = merging.linkage(pdist(x), len(x), method), linkage(pdist(x), method)
        np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize("method", ["single", "complete", "average", "ward"])
def test_linkages_of_small_tables_full_of_ties(method):
    rng = np.random.default_rng(1)
    for n in rng.integers(2, 70, size=150):
        table = rng.integers(1, 4, size=n * (n - 1) // 2).astype(float)
        np.testing.assert_allclose(merging.linkage(table.copy(), n, method), linkage(table, method), rtol=1e-14)


def test_a_kernel_refuses_arrays_that_it_would_misread():
    kernel, good = cityblock.absolute_gaps.cpu[0].loaded(host_space()), np.zeros((2, 4))
    for bad in (good.astype(np.float32), good[:, ::2], good[0], good.astype(">f8")):
        with pytest.raises(TypeError, match="packed float64 for a, not"):
            kernel(bad, good, False, np.empty((2, 2)), kernel.lanes(4))


def test_the_number_of_threads_changes_no_digit():
    x, wide = gx.simulate_ip(30_000, run_length=20)[0], blobs(1500, 30, 5, 1.0)[0]

    def answers():
        mixture = gx.fit_mixture(x, 3, n_starts=3)
        return (
            mixture.posterior,
            gx.fit_hmm(x, 3, init=mixture, max_iter=3).posterior,
            gx.fit_mixture(np.tile(wide, (2, 1))[:, :20] + x[:3000, :1], 5, n_starts=5).posterior,
            gx.pdist(wide, "cityblock"),
            gx.cdist(wide, wide[:700]),
            gx.kmeans(np.tile(wide, (4, 1)), 5).centers,
        )

    with gx.configure(threads=1):
        alone = answers()
    with gx.configure(threads=3):
        assert all(map(np.array_equal, alone, answers()))
