import pytest
import torch

import pfcomm
from pfcomm.baselines.sparse_taps import kalman, known_channel, least_squares, random_set
from pfcomm.models.sparse_taps import SparseTaps

LINK = SparseTaps(snr=11)


@pytest.fixture(scope="module")
def sent():
    return pfcomm.simulate(LINK, 40)


@pytest.fixture(scope="module")
def detection(sent):
    return random_set(LINK, sent.received)


def errors(detection, sent):
    """The mean squared error of the response in each frame."""
    return (detection.estimates["gain"] - sent.records["gain"]).abs().square().flatten(1).mean(1)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


def test_least_squares_has_its_closed_form_error(sent):
    assert_mean(errors(least_squares(LINK, sent.received), sent), LINK.noise_variance * 4 / 8)


def test_kalman_has_the_error_of_its_riccati_recursion(sent):
    retention, noise, variance, total = (0.999 * 0.95) ** 2, LINK.noise_variance / 2, 1.0, 0.0
    for _ in range(50):
        variance = variance * noise / (variance + noise)
        total, variance = total + variance, retention * variance + 1 - retention
    assert_mean(errors(kalman(LINK, sent.received), sent), total / 50)


def test_the_random_set_estimator_gains_six_decibels(sent, detection):
    """Least squares reaches 1e-2 at 17 dB."""
    assert errors(detection, sent).mean() < 1e-2


def test_activity_is_found_and_calibrated(sent, detection):
    chance, active = detection.estimates["active"], sent.records["active"]
    assert ((chance > 0.5) == active.bool()).float().mean() > 0.95
    assert_mean((chance - active).flatten(1).mean(1), 0)


def test_better_estimates_give_fewer_bit_errors(sent, detection):
    detections = known_channel(LINK, sent.received, sent.records), detection
    detections += kalman(LINK, sent.received), least_squares(LINK, sent.received)
    counts = [int((each.bits != sent.bits).sum()) for each in detections]
    assert counts == sorted(set(counts))


@pytest.mark.parametrize("receiver", [random_set, kalman, least_squares])
@pytest.mark.parametrize("data", [True, False])
def test_one_antenna_and_uneven_pilots(receiver, data):
    link = SparseTaps(snr=60, antennas=1, streams=1, taps=2, pilots=3, length=4, data=data)
    sent = pfcomm.simulate(link, 3)
    detection = receiver(link, sent.received)
    assert detection.bits.shape == sent.bits.shape
    torch.testing.assert_close(detection.estimates["taps"], sent.records["taps"], rtol=0, atol=0.01)
