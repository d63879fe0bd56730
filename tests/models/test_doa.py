import math

import pytest
import torch
from torch.testing import assert_close

import pfcomm
from pfcomm.baselines.rjmcmc import log_likelihood_ratio
from pfcomm.models.doa import Doa, SourceInNoise
from pfcomm.phy.array import Array


def test_sources_enter_walk_and_leave():
    link, frames = Doa(enter=(0, 2), leave=(4, 6), drift=(1, 0), length=6), 2000
    angles = pfcomm.simulate(link, frames).records["angles"]
    assert angles[0].isfinite().T.int().tolist() == [[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1]]
    assert angles[0, 0, 0] == -20 and angles[0, 2, 1] == 40
    steps = angles[:, 1, 0] + 20
    assert abs(steps.mean() - 1) < 4 * (5 / frames) ** 0.5
    assert abs(steps.var() / 5 - 1) < 4 * (2 / frames) ** 0.5


def test_snapshots_have_the_stated_covariance():
    frames = 4000
    y = pfcomm.simulate(Doa(angles=(30,), sensors=4, length=1), frames).received[:, 0]
    steering = torch.tensor([1, -1j, -1, 1j])
    expected = 0.0707 * steering.outer(steering.conj()) + 0.01 * torch.eye(4)
    assert_close(y.mT @ y.conj() / frames, expected, rtol=0, atol=4 * 0.0807 / frames**0.5)
    noise = pfcomm.simulate(Doa(angles=(), length=1), frames).received
    assert abs(noise.abs().square().mean() / 0.01 - 1) < 4 / (8 * frames) ** 0.5


@pytest.mark.parametrize("angles", [[17.0], [-30.0, 5.0, 9.0]])
def test_marginal_likelihoods_equal_the_dense_gaussian(angles):
    steering = Array(6, 0.7).steering(torch.tensor(angles, dtype=torch.float64))
    y = torch.randn(5, 6, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    covariance = torch.eye(6) + 7 * steering.mT @ steering.conj()
    distance = (y.conj() * torch.linalg.solve(covariance, y.mT).mT).sum(1).real
    exact = -distance - torch.linalg.slogdet(math.pi * covariance).logabsdet
    noise = -y.abs().square().sum(1) - 6 * math.log(math.pi)
    assert_close(log_likelihood_ratio(7, steering, y), exact - noise)
    if len(angles) == 1:
        assert_close(SourceInNoise(steering[0], 7).log_prob(y), exact)


@pytest.mark.parametrize("parameters", [{"enter": (0,)}, {"angles": (70,)}, {"sensors": 1}])
def test_bad_parameters_are_named(parameters):
    with pytest.raises(pfcomm.InputError, match=next(iter(parameters))):
        Doa(**parameters)
