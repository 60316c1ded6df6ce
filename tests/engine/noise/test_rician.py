import numpy as np
import pytest
from scipy import special, stats

from denoise_cli.engine.noise import rician
from tests.engine.phantoms import magnitude


def test_the_rician_mean_is_the_closed_form():
    amplitude = np.linspace(0, 30, 61)
    q = amplitude**2 / 4
    expected = np.sqrt(np.pi / 2) * ((1 + 2 * q) * special.i0e(q) + 2 * q * special.i1e(q))
    np.testing.assert_allclose(rician.expected_magnitude(amplitude), expected, rtol=1e-8)


@pytest.mark.parametrize("coils", [1, 4])
def test_bias_removal_inverts_the_mean(coils):
    amplitude = np.array([0.5, 1, 2, 5, 20, 100])
    laws = [stats.ncx2(2 * coils, value**2) for value in amplitude]
    means = [law.expect(np.sqrt, lb=law.ppf(1e-12), ub=law.isf(1e-12)) for law in laws]
    np.testing.assert_allclose(rician.remove_bias(np.float32(means), coils), amplitude, atol=3e-3)
    assert not rician.remove_bias(np.float32([-5, 0, 1.2]), coils).any()


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("amplitude", [0, 1, 2, 5, 50])
def test_the_stabiliser_evens_the_noise_and_its_inverse_is_unbiased(coils, amplitude):
    noisy = magnitude(np.full(200_000, amplitude), 1, coils)
    stable = rician.stabilise(noisy, coils)
    assert 0.75 < stable.std() < 1.15
    plain_mean, stable_mean = np.float32([noisy.mean()]), np.float32([stable.mean()])
    assert rician.stabilised_mean(plain_mean, coils) == pytest.approx(stable_mean, abs=0.005)
    assert rician.unstabilised_mean(stable_mean, coils) == pytest.approx(plain_mean, abs=0.005)
