import pytest
import scipy.stats
import torch
from torch.testing import assert_close

from pfcomm import ComplexMultivariateNormal, ComplexNormal

COVARIANCE = torch.tensor([[2, 0.5 + 1j], [0.5 - 1j, 1]], dtype=torch.complex128)
MEAN = torch.tensor([1j, 2], dtype=torch.complex128)
REAL = (
    torch.cat(
        [
            torch.cat([COVARIANCE.real, -COVARIANCE.imag], 1),
            torch.cat([COVARIANCE.imag, COVARIANCE.real], 1),
        ]
    )
    / 2
)


@pytest.mark.parametrize(
    ("law", "real_covariance"),
    [
        (ComplexNormal(MEAN[0], 2.0), [[1, 0], [0, 1]]),
        (ComplexNormal(MEAN[0], 2.0, 1 + 0.5j), [[1.5, 0.25], [0.25, 0.5]]),
        (ComplexMultivariateNormal(MEAN, COVARIANCE), REAL.tolist()),
    ],
)
def test_density_and_draws_are_those_of_the_real_and_imaginary_parts(law, real_covariance):
    count, expected = 40000, torch.tensor(real_covariance, dtype=torch.float64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = law.sample((count,))
    centred = (draws - law.mean).view(count, -1)
    parts = torch.cat([centred.real, centred.imag], 1)
    density = scipy.stats.multivariate_normal(cov=expected).logpdf(parts[:20])
    assert_close(law.log_prob(draws[:20]), torch.from_numpy(density), rtol=0, atol=1e-6)
    assert_close(parts.T @ parts / count, expected, rtol=0, atol=4 * 1.5 * (2 / count) ** 0.5)


def test_a_thin_factor_has_the_density_of_its_noise():
    factor = torch.tensor([[3.0], [4.0j]], dtype=torch.complex128)
    law, noise = ComplexMultivariateNormal(MEAN, factor=factor), MEAN[:1] / 3
    assert_close(
        law.log_prob(law.coloured(noise)),
        ComplexNormal(0, 25).log_prob(5 * noise[0]),
        check_dtype=False,
        rtol=0,
        atol=1e-6,
    )
