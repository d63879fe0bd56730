import itertools
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

import pfcomm
from pfcomm import InputError, Receiver
from pfcomm.baselines.dsss import extended_kalman
from pfcomm.models.dsss import SpreadSpectrum
from pfcomm.phy.spreading import maximal_code, waveform
from tests.contract import Contract


class TestContract(Contract):
    sampled = ("delay",)

    @pytest.fixture(
        params=[
            {"code": 3, "profile": (2, 1), "guard": 1, "delay_spread": 0.3, "length": 3},
            {"code": 1, "profile": (1,), "guard": 0.5, "modulation": "dqpsk", "length": 3},
            {"profile": (1,), "correlators": (-0.5, 0, 0.5), "repeats": 2, "length": 5},
        ],
        ids=str,
    )
    def link(self, request):
        return SpreadSpectrum(snr=10, **request.param)


def test_the_samples_are_the_delayed_paths_of_one_long_waveform():
    link = SpreadSpectrum(snr=100, length=6, fading_correlation=1)
    sent = pfcomm.simulate(link, given={"delay": torch.full((1, 6), 0.8)})
    signs = torch.nn.functional.pad(1 - 2 * sent.symbols[0], (1, 0), value=1).cumprod(0)
    times = torch.arange(180) / 2 + 0.25 - link.guard - 0.8
    expected = sum(
        sign * tap * waveform(maximal_code(15), times - 15 * period - path / 2)
        for period, sign in enumerate(signs)
        for path, tap in enumerate(sent.sites["taps"][0, 0])
    )
    assert (sent.received.flatten() - expected).abs().max() < 2e-3


def test_snr_is_the_energy_of_a_period_over_the_noise():
    link, frames = SpreadSpectrum(snr=100, length=3), 2000
    energy = pfcomm.simulate(link, frames).received[:, -1].abs().square().sum(-1)
    assert abs(energy.mean() - 1) < 4 * energy.std() / frames**0.5


def test_correlators_give_the_same_signal_in_white_noise():
    raw = SpreadSpectrum(snr=100, length=3)
    link = raw.replace(correlators=(-0.3, 0, 0.5))
    sent = pfcomm.simulate(raw, 2)
    told = {name: sent.sites[name] for name in ("delay", "taps", "symbol")}
    compressed = pfcomm.simulate(link, 2, given=told).received
    assert_close(link.correlate(sent.received), compressed, rtol=0, atol=1e-4)
    rows = link.correlate(torch.eye(30))
    assert_close(rows.T @ rows, torch.eye(3))


def test_leaving_the_edge_open_equals_drawing_it_first():
    repeats, steps, frames = 3, 7, 20000
    expected = Counter()
    for edge in range(repeats):
        places = range(edge, steps, repeats)
        for labels in itertools.product((0, 1), repeat=len(places)):
            changes = tuple(place for place, label in zip(places, labels, strict=True) if label)
            expected[changes] += frames / repeats / 2 ** len(places)
    link = SpreadSpectrum(code=1, profile=(1,), repeats=repeats, length=steps + 1)
    rows = pfcomm.simulate(link, frames).symbols.tolist()
    seen = Counter(tuple(place for place, label in enumerate(row) if label) for row in rows)
    assert seen.keys() == expected.keys()
    assert all(abs(seen[key] - count) < 4 * count**0.5 for key, count in expected.items())


def test_lock_holds_for_1000_symbols_at_10_db():
    link = SpreadSpectrum(snr=10, length=1000)
    sent = pfcomm.simulate(link, 2)
    receiver = Receiver(particles=100, selection="stratified")
    posterior = pfcomm.receive(link, sent.received, receiver, track="delay")
    assert sent.records["delay"].abs().max() > 1
    for result in posterior, extended_kalman(link, sent.received):
        error = result.estimates["delay"] - sent.records["delay"]
        assert error.view(2, 10, 100).square().mean(-1).sqrt().max() < 0.25  # Half a path spacing.
        assert (result.bits != sent.bits).float().mean() < 0.04


def test_without_a_delay_to_find_the_extended_filter_is_the_exact_one():
    link = SpreadSpectrum(
        snr=25, length=12, modulation="dqpsk", acquisition=1e-6, delay_spread=1e-6
    )
    sent = pfcomm.simulate(link, 3, dtype=torch.complex128)
    received = sent.received.clone()
    received[0, 4, :9] = torch.nan
    known = {name: sent.sites[name] for name in ("delay", "symbol")}
    with pytest.warns(UserWarning, match="erasures"):
        exact = pfcomm.receive(link, received, known=known, track="taps")
        detection = extended_kalman(link, received)
    assert torch.equal(detection.bits, sent.bits)
    assert_close(detection.estimates["taps"], exact.estimates["taps"], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"modulation": "qpsk"}, "use DPSK"),
        ({"code": (1, 0)}, "code="),
        ({"code": 10**6}, "code="),
        ({"code": 4096, "delay_spread": 4}, "too long"),
        ({"profile": ()}, "profile="),
        ({"correlators": (0, 0)}, "repeat one another"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        SpreadSpectrum(**parameters)
