import numpy as np
import pytest
from scipy import integrate, special

from denoise_cli.engine.shrinkage import laplace_mixture

ROOT_2 = np.sqrt(2)


def slow_forms(value, deviation):
    a, b = (special.erfcx(1 / deviation + sign * value / ROOT_2) for sign in (-1, 1))
    density = np.exp(-(value**2) / 2) * (a + b) / (2 * ROOT_2 * deviation)
    return density, value - ROOT_2 / deviation * (a - b) / (a + b)


def slow_share(child, parent, prior):
    narrow, wide = (
        slow_forms(child, prior.child[k])[0] * slow_forms(parent, prior.parent[k])[0] for k in (0, 1)
    )
    return prior.weight * narrow / (prior.weight * narrow + (1 - prior.weight) * wide)


def draw(prior, count):
    rng = np.random.default_rng(0)
    narrow = rng.random(count) < prior.weight
    return [
        (rng.laplace(0, np.where(narrow, *deviations) / ROOT_2) + rng.standard_normal(count)).astype(
            np.float32
        )
        for deviations in (prior.child, prior.parent)
    ]


def test_worked_value():
    log_density, mean = laplace_mixture.closed_forms(3.0, 2.0)
    assert np.exp(log_density) == pytest.approx(0.0542213674, abs=1e-10)
    assert mean == pytest.approx(2.3032469338, abs=1e-10)


@pytest.mark.parametrize("deviation", [0.04, 0.3, 1.0, 20.0])
@pytest.mark.parametrize("value", [0.0, 0.5, 3.0, 9.0])
def test_closed_forms_agree_with_integration(value, deviation):
    def moment(power):
        def integrand(clean):
            prior = np.exp(-ROOT_2 * abs(clean) / deviation) / (ROOT_2 * deviation)
            return clean**power * prior * np.exp(-((value - clean) ** 2) / 2) / np.sqrt(2 * np.pi)

        return sum(
            integrate.quad(integrand, *ends, epsabs=0, epsrel=1e-11)[0] for ends in ((-30, 0), (0, 30))
        )

    log_density, mean = laplace_mixture.closed_forms(value, deviation)
    assert log_density == pytest.approx(np.log(moment(0)), abs=1e-8)
    assert mean == pytest.approx(moment(1) / moment(0), abs=1e-8)


@pytest.mark.parametrize("value", [1e3, 1e8, 1e30])
@pytest.mark.parametrize("deviation", [0.05, 2.0, 1e6])
def test_huge_values_are_soft_thresholded(value, deviation):
    log_density, mean = laplace_mixture.closed_forms(value, deviation)
    assert np.isfinite(log_density)
    assert mean == pytest.approx(value - ROOT_2 / deviation, rel=1e-12)
    prior = laplace_mixture.Mixture(0.5, (0.05, deviation), (0.05, deviation))
    huge = np.float32([-value])
    assert laplace_mixture.estimate(huge, huge, prior) == pytest.approx(-mean, rel=1e-6)


@pytest.mark.parametrize(
    ("truth", "paired", "shared"),
    [
        (laplace_mixture.Mixture(0.7, (1.0, 8.0), (1.0, 8.0)), False, True),
        (laplace_mixture.Mixture(0.7, (1.0, 8.0), (1.0, 8.0)), True, True),
        (laplace_mixture.Mixture(0.6, (0.8, 5.0), (2.0, 14.0)), True, False),
    ],
)
def test_em_recovers_known_parameters(truth, paired, shared):
    child, parent = draw(truth, 60000)
    found = laplace_mixture.fit(abs(child), abs(parent) if paired else None, shared=shared)
    assert found.weight == pytest.approx(truth.weight, abs=0.02)
    assert (*found.child, *found.parent) == pytest.approx((*truth.child, *truth.parent), rel=0.06)


def test_kernels_agree_with_their_twins():
    child, parent = (
        values.clip(-25, 25) for values in draw(laplace_mixture.Mixture(0.6, (0.8, 4.0), (2.0, 6.0)), 3000)
    )
    before, after = (
        laplace_mixture.fit(abs(child), abs(parent), shared=False, rounds=rounds) for rounds in (1, 2)
    )
    share = slow_share(child.astype(float), parent.astype(float), before)
    assert after.weight == pytest.approx(share.mean(), rel=2e-3)
    for values, deviations in ((child, after.child), (parent, after.parent)):
        expected = [np.sqrt(np.average(values**2, weights=weights) - 1) for weights in (share, 1 - share)]
        assert deviations == pytest.approx(expected, rel=2e-3)
    narrow, wide = (slow_forms(child.astype(float), deviation)[1] for deviation in before.child)
    np.testing.assert_allclose(
        laplace_mixture.estimate(child, parent, before), share * narrow + (1 - share) * wide, atol=5e-3
    )


@pytest.mark.parametrize("deviation", [0.05, 0.31, 1.0, 7.7, 2e3, 1e6])
def test_interpolated_tables_are_close_to_the_closed_forms(deviation):
    sizes = np.arange(6 * laplace_mixture.TABLE_STEPS) / laplace_mixture.TABLE_STEPS
    exact = np.transpose([laplace_mixture.closed_forms(size, deviation) for size in sizes])
    found = laplace_mixture.interpolated([deviation])[:, 0, : len(sizes)]
    np.testing.assert_allclose(found, exact, rtol=0.003, atol=0.003)
