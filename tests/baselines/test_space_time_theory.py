import math

import pytest

import pfcomm
from pfcomm.baselines import space_time, space_time_theory
from pfcomm.models.ostbc import Ostbc

LINKS = [
    {"code": "three-quarters-4", "antennas": 4, "snr": -2},
    {"code": "three-quarters-3", "modulation": "8psk", "snr": 8},
    {"code": "alamouti", "modulation": "16qam", "snr": 13},
]


def assert_agrees(theory, link, symbols, sent):
    """Within half a decibel, with no allowance for the sampling error, which is far smaller."""
    rate = (symbols != sent.symbols).float().mean()
    better, worse = (theory(link.replace(snr=link.snr + shift))["ser"] for shift in (0.5, -0.5))
    assert better < rate < worse


@pytest.mark.parametrize("parameters", LINKS, ids=str)
def test_theory_agrees_with_simulation(parameters):
    link = Ostbc(**parameters, subcarriers=8, taps=4, doppler=0.005, training=5, length=10)
    sent = pfcomm.simulate(link, 1000)
    detections = {
        space_time_theory.coherent: space_time.known_channel(link, sent.received, sent.records),
        space_time_theory.predicted: space_time.least_squares(link, sent.received),
        space_time_theory.updated: space_time.decision_directed(link, sent.received),
    }
    for theory, detection in detections.items():
        assert_agrees(theory, link, detection.symbols, sent)


def test_the_steady_state_is_what_a_tracker_settles_to():
    link = Ostbc(**LINKS[0], subcarriers=4, taps=2, doppler=0.03, length=20)
    sent = pfcomm.simulate(link, 500)
    symbols = space_time.decision_directed(link, sent.received).symbols
    rate = (symbols != sent.symbols)[:, 5:].float().mean()
    better, worse = (space_time_theory.steady(link.replace(snr=snr))["ser"] for snr in (-1.5, -2.5))
    assert better < rate < worse
    endless = space_time_theory.updated(link.replace(length=20_000))
    assert endless == pytest.approx(space_time_theory.steady(link), rel=1e-3)


@pytest.mark.parametrize(("modulation", "bits"), [("bpsk", 1), ("qpsk", 2)])
@pytest.mark.parametrize("snr", [-10, 5, 30])
def test_coherent_ber_is_that_of_maximal_ratio_combining(modulation, bits, snr):
    mu = (1 + bits / 10 ** (snr / 10)) ** -0.5
    terms = sum(math.comb(3 + k, k) * ((1 + mu) / 2) ** k for k in range(4))
    rates = space_time_theory.coherent(Ostbc(modulation=modulation, snr=snr))
    assert rates["ber"] == pytest.approx(((1 - mu) / 2) ** 4 * terms, rel=1e-6)


def test_other_fading_is_refused():
    with pytest.raises(pfcomm.InputError, match="theory needs"):
        space_time_theory.updated(Ostbc(fading="jakes"))
