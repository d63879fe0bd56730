import pytest
import torch
from torch.testing import assert_close

import pfcomm
from pfcomm.models.ofdm import Ofdm
from tests.contract import Contract
from tests.savings import is_shared, probed

SMALL = {"streams": 2, "antennas": 3, "subcarriers": 16, "nulls": (0, -8, 7), "taps": 4}


class TestContract(Contract):
    @pytest.fixture(
        params=[
            {"modulation": "dqpsk", "subcarriers": 6, "nulls": (0, -3)},
            {"streams": 2, "antennas": 2, "subcarriers": 4, "reference": 2},
        ],
        ids=str,
    )
    def link(self, request):
        return Ofdm(snr=5, taps=2, **request.param)


def leakage(prefix):
    """What the waveform gives, less what the model of each subcarrier does."""
    link = Ofdm(**SMALL, modulation="dqpsk", snr=200, prefix=prefix)
    sent = pfcomm.simulate(link, 3, dtype=torch.complex128)
    given = {name: sent.sites[name] for name in ("symbol", "channel")}
    direct = pfcomm.simulate(link.replace(prefix=None), 3, given=given, dtype=torch.complex128)
    return (sent.received - direct.received).abs().max()


def test_the_waveform_equals_the_frequency_model_if_the_prefix_is_long_enough():
    assert leakage(3) < 1e-8
    assert leakage(20) < 1e-8
    assert leakage(2) > 0.01


def test_the_waveform_has_the_declared_noise_power():
    link = Ofdm(snr=3, prefix=8, nulls=tuple(range(20)), reference=44)
    sent = pfcomm.simulate(link, 200)
    noise = sent.received - sent.records["gain"][..., 0]
    assert abs(noise.abs().square().mean() / link.noise_variance - 1) < 4 / noise.numel() ** 0.5


def test_given_data_is_refused_when_the_waveform_would_ignore_it():
    link = Ofdm(subcarriers=4, prefix=2)
    with pytest.raises(pfcomm.InputError, match="cannot be given"):
        pfcomm.simulate(link, given={"symbol": torch.zeros(1, 3, 1, dtype=torch.int64)})


def test_taps_have_unit_energy_in_every_frame():
    gain = pfcomm.simulate(Ofdm(streams=2, antennas=2, subcarriers=8), 5).records["gain"]
    assert_close(gain.abs().square().mean(1), torch.ones(5, 2, 2))


def test_one_stream_of_psk_shares_its_covariance():
    assert is_shared(probed(Ofdm(modulation="dqpsk", antennas=2))[1])


def test_length_follows_the_subcarriers():
    link = Ofdm(nulls=(0, 1, -1))
    assert (link.length, link.replace(subcarriers=128).length) == (61, 125)
    with pytest.raises(pfcomm.InputError, match="set subcarriers"):
        Ofdm(length=10)
    with pytest.raises(pfcomm.InputError, match="61 subcarriers"):
        pfcomm.receive(link, torch.ones(1, 64, dtype=torch.complex64))
