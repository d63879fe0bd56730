import numpy as np
import pytest
import torch

import pfcomm
from pfcomm.models.sparse_taps import SparseTaps
from tests.contract import Contract
from tests.savings import assert_equals_dense, probed

TINY = {"snr": 5, "length": 2, "birth": 0.2, "death": 0.3, "correlation": 0.9}
WITH_DATA = {"streams": 1, "pilots": 1, "subcarriers": 2, "modulation": "bpsk"}


class TestContract(Contract):
    @pytest.fixture(
        params=[
            {"taps": 2, "pilots": 4, "subcarriers": 8, "data": False},
            {"taps": 2, "pilots": 3, "subcarriers": 8, "data": False},
        ],
        ids=str,
    )
    def link(self, request):
        return SparseTaps(**TINY, antennas=1, **request.param)


class TestContractWithData(Contract):
    plates_enumerate = True

    @pytest.fixture(params=[{"antennas": 2, "taps": 1}, {"antennas": 1, "taps": 2}], ids=str)
    def link(self, request):
        return SparseTaps(**TINY, **WITH_DATA, **request.param)


@pytest.mark.parametrize("taps", [4, 16])
def test_orthogonal_pilots_give_each_tap_its_own_filter(taps):
    plan, belief = probed(SparseTaps(taps=taps, pilots=2 * taps, data=False))
    assert plan.independent and plan.split == (("antennas", 3), ("paths", 2 * taps))
    assert len(belief.mean) == 1


def test_other_pilots_keep_an_antennas_taps_together():
    plan, belief = probed(SparseTaps(taps=2, pilots=5, data=False))
    assert plan.independent and plan.split == (("antennas", 3),)
    assert len(belief.mean) == 4


def test_the_split_equals_the_dense_path():
    link = SparseTaps(**TINY, streams=1, antennas=2, taps=2, pilots=4, data=False)
    assert_equals_dense(link, pfcomm.Receiver(particles=256, selection="best"), ("taps", "active"))


def test_samples_are_the_transform_of_the_taps_times_the_points():
    link = SparseTaps(snr=200, length=2)
    sent = pfcomm.simulate(link, 2, dtype=torch.complex128)
    response = np.fft.fft(sent.records["taps"].unflatten(-1, (2, 4)).numpy(), 64).swapaxes(-1, -2)
    is_pilot = np.arange(64) % 8 == 0
    points = np.ones((2, 2, 1, 64, 2), complex)
    points[..., is_pilot, 1] = (-1) ** np.arange(8)
    points[:, :, 0, ~is_pilot] = pfcomm.constellation("qpsk")[sent.symbols]
    np.testing.assert_allclose(sent.received, (response * points).sum(-1), atol=1e-8)
    np.testing.assert_allclose(sent.records["gain"], response[..., ~is_pilot, :], atol=1e-8)


def test_taps_come_and_go_at_their_rates_with_unit_energy():
    sent = pfcomm.simulate(SparseTaps(birth=0.1, death=0.3, length=2, data=False), 1000)
    taps, (before, after) = sent.records["taps"], sent.records["active"].bool().unbind(1)
    assert torch.equal(taps != 0, sent.records["active"].bool())
    for share, chance in ((after[~before], 0.1), (~after[before], 0.3)):
        assert abs(share.float().mean() - chance) < 4 * 0.5 / len(share) ** 0.5
    assert abs(4 * taps[:, 1].abs().square().mean() - 1) < 4 * (7 / before.numel()) ** 0.5
