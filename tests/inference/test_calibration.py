"""Soft bits mean what they say, though selection drops most hypotheses."""

import pytest
import torch

import pfcomm


def assert_calibrated(link, frames, receiver, edges):
    sent = pfcomm.simulate(link, frames)
    posterior = pfcomm.receive(link, sent.received, receiver)
    sureness, wrong = posterior.llr.abs(), posterior.bits != sent.bits
    for low, high in zip(edges, edges[1:], strict=False):
        inside = (sureness >= low) & (sureness < high)
        claimed = torch.sigmoid(-sureness[inside]).sum()
        assert claimed > 25, "too few errors to tell a factor of 2"
        assert claimed / 2 < wrong[inside].sum() < 2 * claimed, (low, high)


@pytest.mark.parametrize(
    ("name", "settings"), [("smc", {}), ("best", {}), ("best", {"merge": 3, "lag": 4})], ids=str
)
def test_dqpsk(name, settings):
    receiver = pfcomm.Receiver.named(name, **settings)
    assert_calibrated(pfcomm.Flat(snr=15, length=100), 500, receiver, [0, 1, 2, 3, 4, 6])


def test_16qam_with_enough_particles_to_keep_every_rotation():
    link = pfcomm.Flat(modulation="16qam", pilots=20, doppler=0.05, snr=20, length=43)
    receiver = pfcomm.Receiver.named("fearnhead", particles=200, lag=4)
    assert_calibrated(link, 300, receiver, [0, 1, 2, 4, 6])
