import pytest
import torch

import pfcomm
from pfcomm.baselines.mimo import known_channel
from pfcomm.models.mimo import Mimo
from pfcomm.models.ofdm import Ofdm
from tests.contract import Contract
from tests.savings import probed

PATH = pfcomm.Receiver(selection="best", particles=16, lag=16, decision="path")


class TestContract(Contract):
    @pytest.fixture
    def link(self):
        return Mimo(snr=5, length=5, reference=2)


def test_antennas_share_a_covariance():
    plan, belief = probed(Mimo(streams=2, antennas=4))
    assert plan.split == (("antennas", 4),)
    assert belief.mean.shape[-2] == 4
    assert belief.covariance.shape[:2] == (2, 2) and belief.covariance.shape[-2] == 1


@pytest.mark.parametrize("streams", [2, 3, 4, 5])
def test_reference_sequences_are_orthogonal(streams):
    walsh = Mimo(streams=streams).walsh
    assert torch.equal(walsh.mH @ walsh, len(walsh) * torch.eye(streams, dtype=walsh.dtype))


@pytest.mark.parametrize("model", [Mimo, Ofdm])
def test_references_settle_the_stream_order(model):
    def swapped_share(**parameters):
        link = model(snr=15, streams=2, antennas=2, **parameters)
        sent = pfcomm.simulate(link, 100)
        decided = pfcomm.receive(link, sent.received, PATH).symbols
        straight, crossed = ((s != sent.symbols).sum((1, 2)) for s in (decided, decided.flip(-1)))
        return (crossed < straight).float().mean()

    assert abs(swapped_share(reference=1) - 0.5) < 4 * 0.5 / 100**0.5
    assert swapped_share() == 0


@pytest.mark.parametrize("model", [Mimo, Ofdm])
def test_blind_is_within_twice_the_known_channel(model):
    """At 7 dB, where a few hundred frames hold enough errors to tell."""
    link = model(snr=7, streams=2, antennas=2)
    sent = pfcomm.simulate(link, 400)
    bound = (known_channel(link, sent.received, sent.records).bits != sent.bits).sum()
    errors = (pfcomm.receive(link, sent.received, PATH).bits != sent.bits).sum()
    assert 200 < bound < errors < 2 * bound
