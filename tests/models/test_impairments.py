import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import pfcomm
from pfcomm import Receiver
from pfcomm.models.impairments import Impairments
from pfcomm.phy.imbalance import Imbalance, errors_for
from tests.contract import Contract

FAULTS = ("transmitter", "receiver", "offset")
SEVERE = {"amplitude_limit": 0.4, "phase_limit": 0.4, "offset_limit": 0.1, "spread": 1}


class TestContract(Contract):
    sampled = FAULTS

    @pytest.fixture
    def link(self):
        return Impairments(snr=10, length=4, **SEVERE)


def mixer(amplitude, phase):
    """What a mixer does to the real pair (I, Q)."""
    cosine, sine = np.cos(phase), np.sin(phase)
    return np.diag([1 + amplitude, 1 - amplitude]) @ [[cosine, -sine], [-sine, cosine]]


def times(z):
    return np.array([[z.real, -z.imag], [z.imag, z.real]])


def real_kalman_filter(link, received, points, transmitter, receiver, offset):
    """The taps as six real numbers: their filtered means, and the log evidence."""
    mean = np.kron(link.steady.real, [1, 0])
    covariance = np.kron(np.diag(link.variances), np.eye(2) / 2)
    sent = [0, 0, *(complex(*mixer(*transmitter) @ [s.real, s.imag]) for s in points)]
    noise = mixer(*receiver) @ mixer(*receiver).T * link.noise_variance / 2
    means, evidence = [], 0
    for t, y in enumerate(received):
        rows = np.hstack(
            [times(s * np.exp(2j * np.pi * offset * t)) for s in sent[t : t + 3][::-1]]
        )
        rows = mixer(*receiver) @ rows
        error, spread = [y.real, y.imag] - rows @ mean, rows @ covariance @ rows.T + noise
        gain = covariance @ rows.T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ error, covariance - gain @ rows @ covariance
        evidence += scipy.stats.multivariate_normal(cov=spread).logpdf(error)
        means.append(mean[::2] + 1j * mean[1::2])
    return means, evidence


@pytest.mark.parametrize("savings", [False, True])
def test_the_widely_linear_update_is_a_real_kalman_filter_of_twice_the_size(savings):
    link = Impairments(modulation="16qam", snr=10, length=25, preamble=(), **SEVERE)
    sent = pfcomm.simulate(link, 3, dtype=torch.complex128)
    known = {name: sent.sites[name] for name in (*FAULTS, "symbol")}
    posterior = pfcomm.receive(
        link, sent.received, Receiver(savings=savings), known=known, track="taps"
    )
    for frame, received in enumerate(sent.received.numpy()):
        points = pfcomm.constellation("16qam")[sent.symbols[frame]].numpy()
        faults = (sent.sites[name][frame, 0].numpy() for name in FAULTS)
        means, evidence = real_kalman_filter(link, received, points, *faults)
        np.testing.assert_allclose(posterior.estimates["taps"][frame], means, atol=1e-10)
        assert float(posterior.log_evidence[frame]) == pytest.approx(evidence, abs=1e-9)


def test_learning_the_impairments_nears_knowing_them():
    link = Impairments(snr=12, length=120)
    sent = pfcomm.simulate(link, 32)

    def errors(assumed, known=(), **settings):
        receiver = Receiver(particles=100, lag=10, threshold=0.3, **settings)
        told = {name: sent.sites[name] for name in known}
        posterior = pfcomm.receive(assumed, sent.received, receiver, known=told, track="offset")
        missed = posterior.estimates["offset"][:, -1] - sent.sites["offset"][:, 0]
        # A rare deep fade would rule the mean of so few frames.
        return (posterior.bits != sent.bits).sum(1).float().quantile(0.75), missed.abs().median()

    learnt, missed = errors(link, auxiliary=True, kernel=0.97)
    assert learnt <= errors(link, FAULTS)[0] + 2  # One wrong symbol of DQPSK costs two bits.
    assert 3 * learnt < errors(link.replace(amplitude_limit=0, phase_limit=0, offset_limit=0))[0]
    assert missed < link.offset_limit / 30


@given(st.floats(6, 100))
def test_image_rejection_is_the_direct_power_over_the_image(rejection):
    direct, image = Imbalance.of(errors_for(rejection))
    assert float(20 * (direct / image).abs().log10()) == pytest.approx(rejection, abs=1e-3)


def test_stated_faults_are_simulated():
    sites = pfcomm.simulate(Impairments(image_rejection=20, offset=0.004, length=2), 3).sites
    assert torch.allclose(sites["receiver"], errors_for(20))
    assert torch.allclose(sites["offset"], torch.tensor(0.004))
    with pytest.raises(pfcomm.InputError, match="offset_limit"):
        pfcomm.simulate(Impairments(offset=0.004, offset_limit=0))
