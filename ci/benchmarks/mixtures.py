"""EM and Baum-Welch. Single passes reach into the package, since no public call makes just one."""

import numpy as np

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, avx512_is_off, benchmark, clustered, in_r, of_peer, peak, timed, versus
from gpuexpr.backend.space import map_arrays
from gpuexpr.backend.threads import parallel_map, single_threaded_blas
from gpuexpr.chip.ipip.simulate import table_two
from gpuexpr.mixture.baum_welch import baum_welch
from gpuexpr.mixture.chains import find_chains
from gpuexpr.mixture.evaluation import draw_rows
from gpuexpr.mixture.families import family
from gpuexpr.mixture.parameters import Parameters
from gpuexpr.mixture.samples import Needs, prepare
from gpuexpr.mixture.scan import Scan
from gpuexpr.table.containers import computing

tensor, Normal = of_peer("torch", "tensor"), of_peer("pomegranate.distributions", "Normal")
GeneralMixtureModel = of_peer("pomegranate.gmm", "GeneralMixtureModel")
GaussianHMM = of_peer("hmmlearn.hmm", "GaussianHMM")
load_iris = of_peer("sklearn.datasets", "load_iris")
GaussianMixture = of_peer("sklearn.mixture", "GaussianMixture")

STARTS = 11


def pass_floor(n, d, k):
    """The two products and the exponentials of a pass, in cache-sized blocks on every core."""
    rng, width, rows = np.random.default_rng(0), (d + 1) * (d + 2) // 2, 2048
    features, coefficients = rng.random((n, width)), -rng.random((STARTS * k, width)) / width

    def block(start):
        terms = coefficients @ features[start : start + rows].T
        return np.exp(terms, out=terms) @ features[start : start + rows]

    with single_threaded_blas():
        return timed(lambda: parallel_map(block, range(0, n, rows)), most=20)[0]


def pomegranate_gaussians(means, covariances):
    return [Normal(tensor(mean), tensor(covariance)) for mean, covariance in zip(means, covariances, strict=True)]


def pomegranate_pass(x, means, covariances):
    found = []
    for start in zip(means, covariances, strict=True):
        model = GeneralMixtureModel(pomegranate_gaussians(*start), check_data=False).double()
        model.summarize(of_peer("torch", "from_numpy")(x))
        model.from_summaries()
        found.append([part.covs.numpy() for part in model.distributions])
    return np.array(found)


def one_pass(work, x, k, aim):
    """An E-step and an M-step of 11 starts, from the same parameters in both."""
    rng, (n, d) = np.random.default_rng(0), x.shape
    means = x[rng.integers(n, size=(STARTS, k))]
    covariances = np.broadcast_to(np.cov(x.T), (STARTS, k, d, d)).copy()
    peers = []

    def set_up_peers():
        for start in means:
            peer = GaussianMixture(k, reg_covar=0)
            peer.weights_, peer.means_ = np.full(k, 1 / k), start
            peer.precisions_cholesky_ = np.linalg.inv(np.linalg.cholesky(covariances[0])).mT
            peers.append(peer)

    def theirs():
        found = []
        for peer in peers:
            stepped = GaussianMixture(k, reg_covar=0)
            stepped._m_step(x, peer._e_step(x)[1])
            found.append(stepped.covariances_)
        return np.array(found)

    with computing(x, ON["device"]) as table:
        data = prepare(table, None, Needs(k), rng)
        whole = data.levels[-1]
        start = map_arrays(
            table.space.floats, Parameters(np.full((STARTS, k), 1 / k), means - data.centre, covariances)
        )

        def ours():
            return gx.to_host(whole.expect(start, whole.fastest_form(start)).moments.scatter)

        seconds, found = timed(ours, most=20)
        megabytes = peak(ours)
    with Row(work, seconds, "scikit-learn", aim=aim, megabytes=megabytes, floor=pass_floor(n, d, k)).compared() as row:
        set_up_peers()
        row.peer_seconds, expected = timed(theirs)
        row.agrees = np.allclose(found, expected)
    yield row
    with Row("The same", seconds, "pomegranate").compared() as row:
        row.peer_seconds, expected = timed(lambda: pomegranate_pass(x, means, covariances))
        row.agrees = np.allclose(found, expected, atol=1e-6)
    yield row


@benchmark
def em_pass():
    yield from one_pass("One EM pass, 11 starts, 111,699 x 2", gx.simulate_ip()[0], 4, 80 if avx512_is_off() else 100)
    yield from one_pass("One EM pass, VVV, 8 components, 11 starts, 100,000 x 20", clustered(100_000, 20, 8, 1.0), 8, 4)


def sklearn_fit(x, k, **options):
    return GaussianMixture(k, n_init=STARTS, random_state=0, **options).fit(x).score(x) * len(x)


def whole_fit(work, x):
    def ours():
        return gx.fit_mixture(x, 4, **ON).log_likelihood

    seconds, found = timed(ours, most=20)
    with Row(work, seconds, "scikit-learn's defaults, n_init=11", aim=60, megabytes=peak(ours)).compared() as row:
        row.peer_seconds, reached = timed(lambda: sklearn_fit(x, 4))
        row.agrees, row.remark = found >= reached, f"log-likelihood {found - reached:,.0f} above the peer's"
    return row


@benchmark
def em_fit():
    x = gx.simulate_ip()[0]
    yield whole_fit("Whole fit, VVV, 11 starts, 111,699 x 2", x)
    seconds, fit = timed(lambda: gx.compare_ip(x, **ON))
    recovered = np.allclose(fit.means, table_two().means, atol=0.05)
    yield Row("`compare_ip` on the same", seconds, agrees=recovered, remark="a constrained model")
    yield whole_fit("The same fit, with closer groups and one of 8%", overlapping_probes())


def overlapping_probes():
    rng, (_, means, covariances) = np.random.default_rng(0), table_two()
    labels = rng.choice(4, 111_699, p=[0.35, 0.42, 0.15, 0.08])
    return draw_rows((means + means.mean(axis=0)) / 2, covariances, labels, rng)


@benchmark
def em_small():
    x = load_iris().data
    yield versus(
        "Whole fit, iris (150 x 4)",
        lambda: gx.fit_mixture(x, 3, **ON).log_likelihood,
        "scikit-learn, tol=1e-8",
        lambda: sklearn_fit(x, 3, tol=1e-8, max_iter=10_000),
        lambda ours, theirs: ours >= theirs - 1e-6,
    )
    seconds, found = timed(lambda: gx.select_mixture(x, **ON))
    script = "list(seconds = timed(function() Mclust(x, verbose = FALSE), 3), bic = Mclust(x, verbose = FALSE)$bic)"
    work = "14 models x 1 to 9 components, iris, 11 starts each"
    with Row(work, seconds, "mclust, 1 start each", aim=0.5).compared() as row:
        peer = in_r(script, ["mclust"], x=x)
        row.peer_seconds, row.agrees = peer["seconds"], found.best.bic <= -peer["bic"] + 1e-3
    yield row


@benchmark
def em_models():
    x = gx.simulate_ip()[0]
    seconds, found = timed(lambda: gx.select_mixture(x, 4, **ON))
    script = """set.seed(1); seconds <- timed(function() fit <<- Mclust(x, G = 4, verbose = FALSE), 1)
        list(seconds = seconds, bic = as.list(fit$BIC[1, ]))"""
    work = "14 models, 4 components, 11 starts each, 111,699 x 2"
    with Row(work, seconds, "mclust, 1 start each", aim=50).compared() as row:
        peer, ours = in_r(script, ["mclust"], x=x), found.table.set_index("model")["bic"]
        gains = [(-bic - ours[model]) / 2 for model, bic in peer["bic"].items() if bic is not None]
        row.peer_seconds, row.agrees = peer["seconds"], min(gains) > -1e-3
        row.remark = f"log-likelihoods {min(gains):+,.1f} to {max(gains):+,.0f} from mclust's"
    yield row


@benchmark
def hmm():
    x, start = gx.simulate_ip(700_000, run_length=20)[0], table_two()
    transitions = 0.9 * np.eye(4) + 0.1 * start.proportions
    iterations = 5

    def theirs(implementation):
        model = GaussianHMM(
            4,
            "full",
            n_iter=iterations,
            tol=-np.inf,
            init_params="",
            params="tmc",
            covars_prior=0,
            implementation=implementation,
        )
        model.startprob_, model.transmat_, model.means_, model.covars_ = start.proportions, transitions, *start[1:]
        return model.fit(x).monitor_.history[-1]

    with computing(x, ON["device"]) as table:
        scan, batch = (
            Scan.of(table.array(), None, find_chains(table, None, None, None)),
            map_arrays(lambda a: a[None], start),
        )

        def ours():
            return baum_welch(scan, family("VVV"), batch, transitions, tol=0, max_iter=iterations - 1).history[-1]

        (seconds, found), megabytes = timed(ours), peak(ours)
    work, name = "One Baum-Welch iteration, 700,000 probes", "hmmlearn, its faster form"
    with Row(work, seconds / iterations, name, aim=10, megabytes=megabytes).compared() as row:
        peer_seconds, expected = min(timed(lambda: theirs("scaling")), timed(lambda: theirs("log")))
        row.peer_seconds, row.agrees = peer_seconds / iterations, np.isclose(found, expected, rtol=1e-9)
    yield row
