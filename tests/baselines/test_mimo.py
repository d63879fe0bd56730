import pytest
import torch

import pfcomm
from pfcomm.baselines.mimo import differential, known_channel
from pfcomm.models.mimo import Mimo
from pfcomm.models.ofdm import Ofdm


@pytest.mark.parametrize("modulation", ["8dpsk", "qpsk"])
def test_known_channel_equals_the_engine_told_the_channel(modulation):
    link = Mimo(modulation=modulation, snr=5, length=12, antennas=1)
    sent = pfcomm.simulate(link, 20, dtype=torch.complex128)
    receiver = pfcomm.Receiver(particles=1, lag=12, selection="best", decision="path")
    told = pfcomm.receive(link, sent.received, receiver, known={"channel": sent.sites["channel"]})
    assert torch.equal(known_channel(link, sent.received, sent.records).symbols, told.symbols)
    assert not torch.equal(told.symbols, sent.symbols)


def test_differential_matches_its_closed_form():
    link = Ofdm(snr=5, normalised=False, subcarriers=16, prefix=2)
    sent = pfcomm.simulate(link, 2000)
    rates = (differential(link, sent.received).bits != sent.bits).float().mean(1)
    correlation = torch.cos(2 * torch.pi * torch.arange(3) / 16).mean()
    # The imaginary part of the correlation narrows the spread a little.
    quadrature = torch.sin(2 * torch.pi * torch.arange(3) / 16).mean()
    expected = (1 - correlation / ((1 + link.noise_variance) ** 2 - quadrature**2).sqrt()) / 2
    assert abs(rates.mean() - expected) < 4 * rates.std() / 2000**0.5


def test_what_cannot_be_detected_is_refused():
    with pytest.raises(pfcomm.InputError, match="streams=1"):
        differential(Mimo(), torch.zeros(1, 64, 2))
    link = Mimo(streams=4, modulation="16qam", length=9)
    sent = pfcomm.simulate(link)
    with pytest.raises(pfcomm.InputError, match="limit"):
        known_channel(link, sent.received, sent.records)
