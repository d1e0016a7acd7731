"""EM and Baum-Welch. Single passes reach into the package, since no public call makes just one."""

import numpy as np
from hmmlearn.hmm import GaussianHMM
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

import gpuexpr as gx
from ci.benchmarks.harness import ON, Row, avx512_is_off, benchmark, clustered, in_r, peak, timed, versus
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
    import torch
    from pomegranate.distributions import Normal

    return [
        Normal(torch.tensor(mean), torch.tensor(covariance))
        for mean, covariance in zip(means, covariances, strict=True)
    ]


def pomegranate_pass(x, means, covariances):
    import torch
    from pomegranate.gmm import GeneralMixtureModel

    found = []
    for start in zip(means, covariances, strict=True):
        model = GeneralMixtureModel(pomegranate_gaussians(*start), check_data=False).double()
        model.summarize(torch.from_numpy(x))
        model.from_summaries()
        found.append([part.covs.numpy() for part in model.distributions])
    return np.array(found)


def one_pass(work, x, k, aim):
    """An E-step and an M-step of 11 starts, from the same parameters in both."""
    rng, (n, d) = np.random.default_rng(0), x.shape
    means = x[rng.integers(n, size=(STARTS, k))]
    covariances = np.broadcast_to(np.cov(x.T), (STARTS, k, d, d)).copy()
    peers = []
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
    peer_seconds, expected = timed(theirs)
    yield Row(
        work, seconds, "scikit-learn", peer_seconds, aim, np.allclose(found, expected), megabytes, pass_floor(n, d, k)
    )
    peer_seconds, expected = timed(lambda: pomegranate_pass(x, means, covariances))
    yield Row("The same", seconds, "pomegranate", peer_seconds, agrees=np.allclose(found, expected, atol=1e-6))


@benchmark
def em_pass():
    yield from one_pass("One EM pass, 11 starts, 111,699 x 2", gx.simulate_ip()[0], 4, 80 if avx512_is_off() else 100)
    yield from one_pass("One EM pass, VVV, 8 components, 11 starts, 100,000 x 20", clustered(100_000, 20, 8, 1.0), 8, 4)


def sklearn_fit(x, k, **options):
    return GaussianMixture(k, n_init=STARTS, random_state=0, **options).fit(x).score(x) * len(x)


@benchmark
def em_fit():
    x = gx.simulate_ip()[0]
    work, ours = "Whole fit, VVV, 11 starts, 111,699 x 2", lambda: gx.fit_mixture(x, 4, **ON).log_likelihood
    (seconds, found), (peer_seconds, reached) = timed(ours), timed(lambda: sklearn_fit(x, 4))
    remark = f"log-likelihood {found:,.2f}, {found - reached:,.0f} above the peer's"
    peer = "scikit-learn's defaults, n_init=11"
    yield Row(work, seconds, peer, peer_seconds, 60, found >= reached, peak(ours), remark=remark)
    seconds, fit = timed(lambda: gx.compare_ip(x, **ON))
    recovered = np.allclose(fit.means, table_two().means, atol=0.05)
    yield Row("`compare_ip` on the same", seconds, agrees=recovered, remark="a constrained model")
    x = overlapping_probes()
    (seconds, found), (peer_seconds, reached) = timed(ours, most=20), timed(lambda: sklearn_fit(x, 4))
    remark = f"log-likelihood {found - reached:,.0f} above the peer's"
    yield Row(
        "The same fit, with closer groups and one of 8%",
        seconds,
        peer,
        peer_seconds,
        60,
        found >= reached,
        remark=remark,
    )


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
    peer = in_r(
        "list(seconds = timed(function() Mclust(x, verbose = FALSE), 3), bic = Mclust(x, verbose = FALSE)$bic)",
        ["mclust"],
        x=x,
    )
    agrees = found.best.bic <= -peer["bic"] + 1e-3
    yield Row(
        "14 models x 1 to 9 components, iris, 11 starts each",
        seconds,
        "mclust, 1 start each",
        peer["seconds"],
        aim=0.5,
        agrees=agrees,
    )


@benchmark
def em_models():
    x = gx.simulate_ip()[0]
    seconds, found = timed(lambda: gx.select_mixture(x, 4, **ON))
    script = """set.seed(1); seconds <- timed(function() fit <<- Mclust(x, G = 4, verbose = FALSE), 1)
        list(seconds = seconds, bic = as.list(fit$BIC[1, ]))"""
    peer, ours = in_r(script, ["mclust"], x=x), found.table.set_index("model")["bic"]
    gains = [(-bic - ours[model]) / 2 for model, bic in peer["bic"].items() if bic is not None]
    remark = f"log-likelihoods {min(gains):+,.1f} to {max(gains):+,.0f} from mclust's"
    yield Row(
        "14 models, 4 components, 11 starts each, 111,699 x 2",
        seconds,
        "mclust, 1 start each",
        peer["seconds"],
        50,
        min(gains) > -1e-3,
        remark=remark,
    )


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
    peer_seconds, expected = min(timed(lambda: theirs("scaling")), timed(lambda: theirs("log")))
    agrees = np.isclose(found, expected, rtol=1e-9)
    yield Row(
        "One Baum-Welch iteration, 700,000 probes",
        seconds / iterations,
        "hmmlearn, its faster form",
        peer_seconds / iterations,
        10,
        agrees,
        megabytes,
    )
