import numpy as np
import scipy.stats

import pfcomm
from pfcomm.models.growth import Growth


def grid_filter(received):
    """The filtered means [frames, time] and the log evidence, by quadrature."""
    x, spacing = np.linspace(-40, 40, 641, retstep=True)
    mass = np.tile(scipy.stats.norm.pdf(x, 0, 2**0.5) * spacing, (len(received), 1))
    means, evidence = [], 0
    for k, y in enumerate(received.T, 1):
        expected = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k)
        mass = mass @ np.exp(-((x - expected[:, None]) ** 2) / 20) * spacing / (20 * np.pi) ** 0.5
        mass = mass * scipy.stats.norm.pdf(y[:, None] - x**2 / 20)
        evidence = evidence + np.log(mass.sum(1))
        mass = mass / mass.sum(1, keepdims=True)
        means.append(mass @ x)
    return np.stack(means, 1), evidence


def test_many_particles_approach_the_exact_filter():
    link = Growth(length=20)
    received = pfcomm.simulate(link, 16).received
    means, evidence = grid_filter(received.numpy())
    posterior = pfcomm.receive(link, received, pfcomm.Receiver(particles=5000), track="state")
    # The posterior's deviation is about 5, and a tenth of the particles count.
    assert np.abs(posterior.estimates["state"].numpy() - means).mean() < 5 / 500**0.5
    assert np.abs(posterior.log_evidence.numpy() - evidence).mean() < (20 / 500) ** 0.5
    assert posterior.bits.shape == (16, 0)


def test_the_bootstrap_filter_has_the_independently_measured_error():
    link, frames = Growth(), 200
    sent = pfcomm.simulate(link, frames)
    for particles, measured in (10, 8.2), (100, 4.95):
        receiver = pfcomm.Receiver(particles=particles, threshold=1)
        estimate = pfcomm.receive(link, sent.received, receiver, track="state").estimates["state"]
        errors = (estimate - sent.records["state"]).square().mean(1).sqrt()
        assert abs(errors.mean() - measured) < 4 * errors.std() / frames**0.5
