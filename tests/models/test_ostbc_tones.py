import pytest

import pfcomm
from pfcomm.baselines.space_time import known_tones
from pfcomm.models.ostbc_tones import OstbcTones
from tests.contract import Contract
from tests.savings import is_shared, probed


class TestContract(Contract):
    @pytest.fixture
    def link(self):
        return OstbcTones(
            snr=0, length=4, subcarriers=2, taps=2, modulation="bpsk", reference=1, doppler=0.1
        )


def test_all_particles_share_one_covariance():
    assert is_shared(probed(OstbcTones())[1])


def test_blind_is_within_one_decibel_of_coherent():
    link = OstbcTones(snr=5, length=64)
    sent, noisier = (pfcomm.simulate(link.replace(snr=snr), 100) for snr in (5, 4))
    receiver = pfcomm.Receiver(particles=30, lag=10, selection="best")
    errors = (pfcomm.receive(link, sent.received, receiver).symbols != sent.symbols).sum()
    bounds = [
        (known_tones(link, each.received, each.records).symbols != each.symbols).sum()
        for each in (sent, noisier)
    ]
    assert bounds[0] < errors < bounds[1]
