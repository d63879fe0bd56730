import pytest
import torch
from torch.testing import assert_close

from pfcomm import Flat, Receiver, constellation, receive, simulate
from pfcomm.phy.codes import Trellis, numbers
from tests.contract import Contract


class TestContract(Contract):
    @pytest.fixture(
        params=[
            {"modulation": "dqpsk", "length": 5},
            {"modulation": "dbpsk", "fading": "arma", "ar": (0.1, 0.8), "impulse_probability": 0.1},
            {"modulation": "16qam", "pilots": 1, "antennas": 2, "rice": 2},
            {"modulation": "8dpsk", "stay": 0.9, "fading": "jakes", "length": 3},
            {"modulation": "8psk", "code": "ungerboeck", "fading": "none"},
            {"modulation": "qpsk", "code": "dual-2", "pilots": 3, "length": 7},
        ],
        ids=str,
    )
    def link(self, request):
        return Flat(**{"snr": 10, "length": 4, **request.param})


class TestContractWithImpulsesAtEachAntenna(Contract):
    plates_enumerate = True

    @pytest.fixture
    def link(self):
        return Flat(modulation="dbpsk", snr=10, length=3, antennas=2, impulse_probability=0.2)


@pytest.mark.parametrize("impulses", [0, 0.1])
def test_noise_power_is_what_the_snr_says(impulses):
    link = Flat(modulation="16qam", snr=7, length=10, impulse_probability=impulses)
    sent = simulate(link, 4000)
    noise = sent.received - constellation("16qam")[sent.symbols] * sent.records["gain"]
    power = noise.abs().square()
    assert abs(power.mean() - 10**-0.7) < 4 * power.std() / power.numel() ** 0.5


@pytest.mark.parametrize(("modulation", "rate"), [("bpsk", 0.5), ("8psk", 1.5), ("16qam", 2)])
def test_a_coded_link_sends_the_code_word_between_its_pilots(modulation, rate):
    link = Flat(modulation=modulation, code="7,5", fading="none", pilots=3, snr=150, length=16)
    sent, points = simulate(link, 5), constellation(modulation).to(torch.complex64)
    words, _ = Trellis.of("7,5").encode(sent.bits.long())
    samples = sent.received.view(5, 4, 4)
    assert_close(samples[..., 1:].flatten(1), points[numbers(words.flatten(1), int(2 * rate))])
    assert_close(samples[..., 0], points[3 if modulation == "16qam" else 0].expand(5, 4))
    assert link.information_rate == rate


def test_coded_16qam_on_two_antennas_in_impulsive_noise():
    link = Flat(modulation="16qam", antennas=2, impulse_probability=0.1, pilots=10, doppler=0.01)
    rates = []
    for code in "none", "7,5":
        sending = link.replace(code=code, snr=14, length=34)
        sent = simulate(sending, 60)
        posterior = receive(sending, sent.received, Receiver.named("fearnhead", lag=8))
        rates.append((posterior.bits != sent.bits).float().mean())
    assert rates[1] < rates[0] / 3 < 0.02


def test_very_slow_fading_is_tracked_in_single_precision():
    link = Flat(doppler=1e-4, snr=60, length=300)
    sent = simulate(link, 8)
    posterior = receive(link, sent.received, Receiver(particles=8), track="gain")
    assert torch.equal(posterior.bits, sent.bits)
    error = posterior.estimates["gain"] - sent.records["gain"]
    assert error[:, 100:].abs().square().mean() < link.noise_variance / 4
