import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import smcjax as sj
from tests.exact import assert_mean, gig_laplace, over_seeds
from tests.examples import KEY

BOTH = [
    (-0.8, 1.0, 0.01),
    (-0.5, 2.0, 1.0),
    (-2.5, 1.0, 0.5),
    (-0.3, 0.5, 1.0),
    (0.3, 1.0, 2.0),
    (3.0, 1.0, 1.0),
    (2.0, 0.0, 1.5),
    (-1.5, 2.0, 0.0),
    (-0.5, 1.0, 0.0),
]
INVERSION_ONLY = [
    (0.0, 1.0, 1.0),
    (0.02, 1.0, 0.01),
    (-0.2, 1.0, 0.0),
    (-25.0, 1e-3, 10.0),
    (1.0, 1e3, 0.1),
]


def check_laplace(process, transform, count):
    """Compare at the u where the transform is 0.99, 0.9, 0.5 and 0.1, if in reach."""
    for dt in (0.01, 1.0, 50.0):
        reachable = [
            p for p in (0.99, 0.9, 0.5, 0.1) if transform(1e11, dt) < p < transform(1e-20, dt)
        ]
        roots = [
            optimize.brentq(lambda v, p=p, dt=dt: transform(np.exp(v), dt) - p, -47, 25.4)
            for p in reachable
        ]
        draws = np.asarray(process.sample(KEY, count, dt), float)
        assert len(roots) >= 2 and (draws >= 0).all()
        assert_mean(np.exp(-draws[:, None] * np.exp(roots)), reachable)


@pytest.mark.parametrize(
    ("generator", "values"),
    [("inversion", v) for v in BOTH + INVERSION_ONLY] + [("thinning", v) for v in BOTH],
    ids=str,
)
@pytest.mark.slow
def test_gig_increments_have_the_exact_laplace_transform(generator, values):
    count = 100_000 if generator == "inversion" else 4096
    check_laplace(
        sj.GIG(*values, generator=generator), lambda u, dt: gig_laplace(*values, u, dt), count
    )


@pytest.mark.slow
def test_tempered_stable_and_gamma_have_the_exact_laplace_transform():
    def stable(u, dt):
        return np.exp(dt * 0.7 * special.gamma(-0.3) * ((2 + u) ** 0.3 - 2**0.3))

    check_laplace(sj.TemperedStable(0.7, 0.3, 2.0), stable, 20_000)
    assert np.isfinite(sj.TemperedStable(1, 0.05, 1).sample(KEY, 20_000, 1000.0)).all()
    check_laplace(sj.GammaProcess(1.5, 2.0), lambda u, dt: (1 + u / 2) ** (-1.5 * dt), 20_000)


@pytest.mark.slow
def test_the_generators_agree_on_the_largest_jump():
    largest = [
        over_seeds(
            lambda key, g=g: sj.GIG(-1.3, 1.0, 0.5, generator=g).jumps(key, 2.0).sizes.max(), 3000
        )
        for g in ("inversion", "thinning")
    ]
    assert stats.ks_2samp(*largest).pvalue > 1e-4


@pytest.mark.inside
def test_small_jump_moments_match_quadrature():
    process = jax.jit(lambda: sj.GIG(-0.8, 1.0, 0.01).prepare())()
    found = process.small_moments(process.table.log_rate_above(np.float32(1e-4)))
    np.testing.assert_allclose(found, [7.963897e-3, 2.652146e-7], rtol=1e-4)


def test_truncation_adapts_and_admits_when_slots_run_out():
    process = sj.GIG(-0.5, 1.0, 1.0, tolerance=0.1)
    short, long = process.jumps(KEY, 0.1), process.jumps(KEY, 1000.0)
    sizes, times = short
    assert 0 < np.count_nonzero(sizes) < 32 and not short.exhausted
    assert 0.1 * short.small_variance <= 0.05 * (0.1 * sizes.sum()) ** 2
    assert (np.diff(sizes) <= 0).all() and ((times > 0) & (times < 0.1)).all()
    assert long.sizes.all() and long.exhausted
    assert not process.jumps(KEY, 0.0).sizes.any()


@pytest.mark.parametrize(
    ("lam", "delta", "gamma", "skew"), [(-0.8, 1, 0.5, 0), (1.5, 0.5, 2, -0.7)]
)
def test_increments_match_scipy_s_generalised_hyperbolic(lam, delta, gamma, skew):
    draws = sj.GeneralisedHyperbolic(sj.GIG(lam, delta, gamma), skew).sample(KEY, 100_000)
    exact = stats.genhyperbolic(lam, delta * np.hypot(gamma, skew), delta * skew, scale=delta)
    points = np.linspace(-3, 3, 13)
    assert_mean(np.asarray(draws)[:, None] < points, exact.cdf(points))


def test_named_cases():
    t = sj.GeneralisedHyperbolic(sj.GIG.student_t(3.0), scale=2).sample(KEY, 100_000)
    assert stats.kstest(t, stats.t(3, scale=2).cdf).pvalue > 1e-4
    gamma = sj.GIG.variance_gamma(2.0, 1.0).sample(KEY, 100_000, 0.5)
    assert stats.kstest(gamma, stats.expon(scale=2).cdf).pvalue > 1e-4
    wald = sj.GIG.normal_inverse_gaussian(1.0, 2.0).sample(KEY, 100_000)
    assert stats.kstest(wald, stats.invgauss(0.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.GIG(-1, 0, 1), "delta must be positive unless"),
        (lambda: sj.GIG(1, 1, 0), "gamma must be positive unless"),
        (lambda: sj.GIG(1, -1, 1), "delta must be at least 0"),
        (lambda: sj.GIG(-0.2, 1, 0, generator="thinning"), "use inversion"),
        (lambda: sj.GIG(1, 1, 1).sample(KEY, 3, -1), "dt must be"),
    ],
)
def test_the_domain_is_enforced(build, message):
    with pytest.raises(ValueError, match=message):
        build()
