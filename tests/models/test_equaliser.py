import numpy as np
import pytest
import torch

import pfcomm
from pfcomm.models.equaliser import Equaliser
from tests.contract import Contract


class TestContract(Contract):
    @pytest.fixture(
        params=[{}, {"modulation": "16qam", "preamble": (3, 9), "correlation": 0.9, "rice": 1}],
        ids=str,
    )
    def link(self, request):
        return Equaliser(snr=10, length=4, **request.param)


def test_the_channel_is_a_convolution_of_unit_power():
    link, frames = (
        Equaliser(modulation="qpsk", taps=4, rice=0.5, snr=100, length=12, preamble=()),
        2000,
    )
    sent = pfcomm.simulate(link, frames)
    taps, points = sent.sites["taps"][:, 0], pfcomm.constellation("qpsk")[sent.symbols]
    assert np.allclose(np.convolve(taps[0], points[0])[:12], sent.received[0], atol=1e-4)
    assert abs(taps.abs().square().sum(1).mean() - 1) < 4 / frames**0.5


def test_a_burst_is_read_at_any_phase():
    link = Equaliser(snr=25, length=40)
    sent = pfcomm.simulate(link, given={"taps": torch.tensor([[[0.8, 0.5j, -0.3]]])})
    turned = sent.received * pfcomm.phasor(torch.arange(7.0))[:, None]
    posterior = pfcomm.receive(link, turned, pfcomm.Receiver(selection="best", lag=10))
    assert torch.equal(posterior.bits, sent.bits.expand(7, -1))


def test_a_label_outside_the_constellation_is_refused():
    with pytest.raises(pfcomm.InputError, match="from 0 to 3"):
        Equaliser(preamble=(4,))
