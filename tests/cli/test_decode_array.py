import math

import numpy as np
import pytest
import scipy.io
import torch
from click.testing import CliRunner

from pfcomm import Flat, Receiver, receive, simulate
from pfcomm.cli import main

LINK = Flat(modulation="dbpsk", doppler=0.02, snr=15, length=16)
SENT = simulate(LINK, 100)
SAMPLES = SENT.received.numpy()
TOLD = "--set modulation=dbpsk --set doppler=0.02 --snr 15"


def run(folder, samples, flags, name="y.npy"):
    if samples is not None:
        np.save(folder / name, samples)
    arguments = [str(folder / name), "--model", "flat", "--out", str(folder / "result.npz")]
    return CliRunner().invoke(main, ["decode", *arguments, *flags.split()])


def decoded(folder, samples, flags, name="y.npy"):
    result = run(folder, samples, flags, name)
    assert result.exit_code == 0, result.stderr or result.exception
    with np.load(folder / "result.npz") as arrays:
        return {**arrays, "printed": result.stdout}


@pytest.mark.parametrize(("dtype", "real"), [("c8", "f4"), (">c16", "f8")])
def test_equals_the_library_in_the_precision_of_the_file(tmp_path, dtype, real):
    samples = 3 * SAMPLES.astype(dtype)
    flags = f"{TOLD} --receiver stratified --particles 7 --lag 1 --set decision=path --seed 4"
    result = decoded(tmp_path, samples, flags)
    receiver = Receiver.named("stratified", particles=7, lag=1, decision="path")
    expected = receive(LINK, samples, receiver, seed=4)
    for name in ("bits", "llr", "log_evidence"):
        np.testing.assert_array_equal(result[name], getattr(expected, name))
    assert result["llr"].dtype == real and result["bits"].shape == (100, 15)
    assert not any(name.startswith("learned") for name in result)


def test_one_frame_a_matlab_column_and_pairs_of_reals(tmp_path):
    flags = f"{TOLD} --receiver best"
    scipy.io.savemat(tmp_path / "y.mat", {"y": SAMPLES[0, :, None]})
    results = [
        decoded(tmp_path, SAMPLES[0], flags),
        decoded(tmp_path, None, flags, "y.mat"),
        decoded(tmp_path, np.stack([SAMPLES[:1].real, SAMPLES[:1].imag], -1), flags),
    ]
    for result in results:
        np.testing.assert_allclose(result["llr"], receive(LINK, SAMPLES[:1], "best").llr, rtol=1e-4)


def test_a_registered_receiver(tmp_path):
    result = decoded(tmp_path, SAMPLES, f"{TOLD} --receiver differential --particles 9")
    changed = (SAMPLES[:, 1:] * SAMPLES[:, :-1].conj()).real < 0
    np.testing.assert_array_equal(result["bits"], changed)


def test_the_evidence_is_of_the_samples_as_given(tmp_path):
    samples = 500 * SAMPLES * np.exp(2j * np.pi * 0.1 * np.arange(16))
    flags = f"{TOLD} --receiver best --set gain=500 --set frequency_offset=0.1"
    expected = receive(LINK, SENT.received.to(torch.complex128), "best").log_evidence
    found = decoded(tmp_path, samples, flags)["log_evidence"]
    np.testing.assert_allclose(found, expected - 16 * math.log(500**2), atol=0.01)


def test_without_an_snr_the_rest_is_learned_and_reported(tmp_path):
    samples = 1e-6 * SAMPLES * np.exp(-2j * np.pi * 0.05 * np.arange(16))
    result = decoded(tmp_path, samples, "--set modulation=dbpsk")
    truths = {"gain": 1e-6, "frequency_offset": -0.05, "snr": 15, "doppler": 0.02}
    for name, truth in truths.items():
        assert result[f"learned_{name}"] == pytest.approx(truth, rel=0.2)
        assert f"{name} = {result[f'learned_{name}']:.4g}" in result["printed"]
    told = (receive(LINK, SAMPLES).bits != SENT.bits).sum()
    assert (result["bits"] != SENT.bits.numpy()).sum() <= told + 2 * told**0.5


def test_auto_leaves_what_was_given(tmp_path):
    flags = "--set modulation=dbpsk --snr 15 --set doppler=auto --set frequency_offset=0"
    result = decoded(tmp_path, SAMPLES, flags)
    assert {n for n in result if "learned" in n} == {"learned_doppler", "learned_gain"}
    assert result["learned_doppler"] == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize(
    ("samples", "flags", "message"),
    [
        (0 * SAMPLES, "", "no signal"),
        (0 * SAMPLES, TOLD, "no signal"),
        (np.ones((2, 5, 3), "c8"), TOLD, "needs [frames, time]"),
        (np.array(1j), TOLD, "needs [frames, time]"),
        (SAMPLES, f"{TOLD} --receiver known-channel", "'known-channel' must be told"),
        (SAMPLES, f"{TOLD} --receiver bets", "did you mean 'best'"),
        (SAMPLES, "--set dopler=0.01", "did you mean 'doppler'"),
        (SAMPLES, "--set dopler=auto", "did you mean 'doppler'"),
        (SAMPLES, "--set modulation=auto", "cannot be learned"),
        (SAMPLES, f"{TOLD} --set length=9", "have 16 steps"),
        (SAMPLES, f"{TOLD} --set snr=3", "disagree"),
        (SAMPLES, f"{TOLD} --set gain=0", "positive"),
        (SAMPLES, f"{TOLD} --particles 0", "particles=0"),
        (SAMPLES, f"{TOLD} --seed -1", "seed"),
        (SAMPLES, f"{TOLD} --out FOLDER/absent/a.npz", "no folder"),
        (SAMPLES, f"{TOLD} --out FOLDER/y.npy", "overwrite the samples"),
    ],
)
def test_a_fault_takes_one_line_and_leaves_the_old_result(tmp_path, samples, flags, message):
    (tmp_path / "result.npz").write_text("old")
    result = run(tmp_path, samples, flags.replace("FOLDER", str(tmp_path)))
    assert result.exit_code == 1 and result.stderr.count("\n") == 1
    assert message in result.stderr
    assert (tmp_path / "result.npz").read_text() == "old" and len(list(tmp_path.iterdir())) == 2
