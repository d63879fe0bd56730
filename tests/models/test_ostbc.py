import cmath

import pytest
import scipy.special
import torch
from torch.testing import assert_close

import pfcomm
from pfcomm.baselines.space_time import DecisionDirected
from pfcomm.models.ostbc import Ostbc
from tests.contract import Contract
from tests.savings import assert_equals_dense, is_shared, probed


class TestContract(Contract):
    @pytest.fixture(
        params=[
            {"length": 3, "offset": 0.1},
            {"subcarriers": 4, "taps": 2, "pilots": 2, "order": 2, "antennas": 1},
            {"length": 3, "differential": True},
            {"code": "three-quarters-3", "modulation": "qpsk", "antennas": 1},
        ],
        ids=str,
    )
    def link(self, request):
        return Ostbc(**{"length": 2, "modulation": "bpsk", **request.param}, snr=0, doppler=0.05)


def tracker(link):
    return pfcomm.Receiver(particles=1, lag=0, guide=DecisionDirected(link, 2, 0.0))


@pytest.mark.parametrize("training", [{}, {"pilots": 4}, {"training": 2}], ids=str)
def test_the_ofdm_covariance_is_diagonal_and_shared_and_exact(training):
    link = Ostbc(code="three-quarters-3", subcarriers=8, taps=3, snr=0, length=4, **training)
    plan, belief = probed(link, tracker(link))
    assert plan.split == (("antennas", 2),)
    assert belief.diagonal and is_shared(belief)
    assert_equals_dense(link, tracker(link), "gain")


def test_qam_on_ofdm_equals_the_dense_path():
    link = Ostbc(modulation="16qam", subcarriers=4, taps=2, snr=10, length=4)
    assert_equals_dense(link, tracker(link), "gain")


def test_the_blind_receiver_shares_one_diagonal_covariance():
    _, belief = probed(Ostbc())
    assert belief.diagonal and is_shared(belief)


@pytest.mark.parametrize("fading", ["ar", "jakes", "continuous"])
def test_the_channel_has_unit_power_and_turns_by_alpha(fading):
    link = Ostbc(fading=fading, doppler=0.05, offset=0.1, subcarriers=4, taps=2, length=2)
    gain = pfcomm.simulate(link, 1000).records["gain"]
    alpha = scipy.special.j0(2 * cmath.pi * 0.05) * cmath.exp(0.2j * cmath.pi)
    power = gain.abs().square().mean()
    # A continuous channel is averaged over its block, which loses a little power.
    assert abs(power - 1) < 4 / 8000**0.5 + 0.035 * (fading == "continuous")
    assert abs((gain[:, 1] * gain[:, 0].conj()).mean() / power - alpha) < 4 * 0.25 / 8000**0.5


def test_continuous_fading_departs_from_block_fading_as_it_speeds_up():
    def departure(doppler):
        link = Ostbc(
            fading="continuous", doppler=doppler, snr=200, length=4, subcarriers=4, pilots=2
        )
        sent = pfcomm.simulate(link, 400, dtype=torch.complex128)
        given = {name: sent.sites[name] for name in ("symbol", "channel")}
        held = pfcomm.simulate(link.replace(fading="ar"), 400, given=given, dtype=torch.complex128)
        return (sent.received - held.received).abs().square().mean().item()

    for doppler in (1e-4, 0.05):
        # Two transmit antennas, each slot half the change between slots away from the mean.
        expected = 1 - scipy.special.j0(cmath.pi * doppler)
        assert_close(departure(doppler), expected, rtol=4 / 800**0.5, atol=0)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"taps": 2}, "subcarriers"),
        ({"subcarriers": 8, "pilots": 3}, "must divide"),
        ({"modulation": "dqpsk"}, "PSK or QAM"),
        ({"differential": True, "modulation": "16qam"}, "needs PSK"),
        ({"differential": True, "code": "three-quarters-3"}, "as many slots"),
        ({"differential": True, "training": 5}, "no training"),
    ],
)
def test_impossible_links_are_refused(parameters, message):
    with pytest.raises(pfcomm.InputError, match=message):
        Ostbc(**parameters)
