"""Raw files, compressed audio, pipes, and what holds for every format."""

import contextlib
import io
import os
import sys
import threading
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.io
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from pfcomm import InputError
from pfcomm.recordings.readers import describe_recording, open_recording
from tests.recordings.writers import chunk, kiwi, mat73, noise, read, sigmf_pair, stored, wav

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
IQ = noise(30000, 2) @ [1, 1j]


def audio(values, container, subtype=None):
    soundfile.write(stream := io.BytesIO(), values, 48000, subtype, format=container)
    return stream.getvalue()


def saved(save, *arguments):
    save(stream := io.BytesIO(), *arguments)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("suffix", "datatype"),
    [(name, name) for name in ("cu8", "ci8", "ci16", "cf32", "cf64")]
    + [("cs8", "ci8"), ("CS16", "ci16"), ("sc16", "ci16"), ("cfile", "cf32"), ("fc32", "cf32")],
)
def test_raw_by_extension(tmp_path, suffix, datatype):
    (path := tmp_path / f"a.{suffix}").write_bytes(stored(IQ, datatype))
    np.testing.assert_array_equal(read(path, rate=1e6), IQ)
    with pytest.raises(InputError, match="--rate"):
        read(path)


def test_raw_by_flag(tmp_path):
    (path := tmp_path / "a.bin").write_bytes(stored(IQ, "ci16_be"))
    with pytest.raises(InputError, match="--format"):
        read(path, rate=1)
    with pytest.raises(InputError, match="unknown --format"):
        read(path, rate=1, format="ci17")
    np.testing.assert_array_equal(read(path, rate=1, format="ci16_be"), IQ)
    np.testing.assert_array_equal(read(path, rate=1, format="ri16_be", iq=True), IQ)


@pytest.mark.parametrize(
    ("name", "datatype", "rate"),
    [
        ("gqrx_20240101_120000_435000000_1800000_fc.raw", "cf32", 1.8e6),
        ("g1_433.92M_250k.cu8", "cu8", 25e4),
    ],
)
def test_a_rate_in_the_name(tmp_path, name, datatype, rate):
    (path := tmp_path / name).write_bytes(stored(IQ, datatype))
    np.testing.assert_array_equal(read(path), IQ)
    assert describe_recording(path)["sample_rate"] == rate


@pytest.mark.parametrize("rate", [0, -1, float("nan"), float("inf")])
def test_impossible_rates(tmp_path, rate):
    with pytest.raises(InputError, match="--rate must be"):
        read(tmp_path / "a.cu8", rate=rate)


def test_raw_cut_inside_a_sample(tmp_path):
    (path := tmp_path / "a.cf32").write_bytes(stored(IQ, "cf32")[:-3])
    with pytest.warns(UserWarning, match="truncated"):
        np.testing.assert_array_equal(read(path, rate=1), IQ[:-1])


@pytest.mark.parametrize("actual", ["cu8", "ci8", "ci16", "cf64"])
@pytest.mark.parametrize("level", [0.02, 0.2])
def test_other_bytes_labelled_as_floats(tmp_path, actual, level):
    values = np.random.default_rng(0).normal(0, level, (4000, 2)) @ [1, 1j]
    (path := tmp_path / "a.cf32").write_bytes(stored(values, actual))
    with pytest.raises(InputError, match="does not hold cf32.*--format"):
        read(path, rate=1)


@pytest.mark.parametrize(
    ("actual", "label"), [("cf32", "ci16"), ("cf32", "cu8"), ("cu8", "ci8"), ("ci8", "cu8")]
)
def test_mislabelled_integers(tmp_path, actual, label):
    (path := tmp_path / f"a.{label}").write_bytes(stored(IQ * 0.7, actual))
    with pytest.warns(UserWarning, match="looks like.*--format"):
        read(path, rate=1)


@pytest.mark.parametrize("scale", [1e-6, 32768])
def test_floats_of_any_scale_with_dropouts_are_left_alone(tmp_path, scale):
    values = (IQ * scale).astype(np.complex64)
    values[100:900] = np.nan
    (path := tmp_path / "a.cf32").write_bytes(values.tobytes())
    np.testing.assert_array_equal(read(path, rate=1), values)


def test_content_wins_over_the_name(tmp_path):
    for name, container in [("a.wav", "FLAC"), ("a.cf32", "WAV")]:
        (path := tmp_path / name).write_bytes(audio(IQ.real, container))
        with pytest.warns(UserWarning, match=f"holds {container}"):
            np.testing.assert_array_equal(read(path), IQ.real)
    (path := tmp_path / "a.wav").write_bytes(stored(IQ, "ci16"))
    with pytest.raises(InputError, match="no WAV header.*--format"):
        read(path)


@pytest.mark.parametrize("suffix", ["wav", "flac", "cu8", "npy", "mat", "sigmf", "sigmf-meta"])
def test_empty_and_absent_files(tmp_path, suffix):
    with pytest.raises(InputError, match="no such file"):
        read(path := tmp_path / f"a.{suffix}", rate=1)
    path.touch()
    with pytest.raises(InputError, match="empty"):
        read(path, rate=1)


@pytest.mark.parametrize(
    ("container", "subtype"),
    [("FLAC", "PCM_24"), ("OGG", "VORBIS"), ("OGG", "OPUS"), ("AIFF", None)],
)
def test_compressed_audio_whole_and_truncated(tmp_path, container, subtype):
    data = audio(noise(200000, 2), container, subtype)
    (path := tmp_path / "sound").write_bytes(data)
    expected = soundfile.read(path, dtype="float32")[0] @ [1, 1j]
    np.testing.assert_allclose(read(path, 5000, iq=True), expected, atol=1e-6)
    if container != "AIFF":
        path.write_bytes(data[: len(data) * 2 // 3])
        with pytest.warns(UserWarning, match="truncated"):
            part = read(path, iq=True)
        assert len(part) > 200000 // 3
        np.testing.assert_allclose(part, expected[: len(part)], atol=1e-6)


def test_flac_of_unstated_length(tmp_path):
    data = bytearray(audio(IQ.real, "FLAC"))
    data[22:26] = bytes(4)  # As an encoder leaves it when it writes to a pipe.
    (path := tmp_path / "a.flac").write_bytes(data)
    with pytest.warns(UserWarning, match="never closed"):
        np.testing.assert_array_equal(read(path), IQ.real)


@contextlib.contextmanager
def piped(data, monkeypatch):
    """A real pipe as standard input, filled in pieces that split samples."""
    source, sink = os.pipe()

    def fill():
        with contextlib.suppress(BrokenPipeError), open(sink, "wb", buffering=0) as stream:
            for start in range(0, len(data), 1001):
                stream.write(data[start : start + 1001])

    thread = threading.Thread(target=fill)
    thread.start()
    with open(source) as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        yield
    thread.join()


PAIRS = np.stack([IQ.real, IQ.imag], 1)
STREAMS = {
    "raw": (stored(IQ, "cu8"), {"format": "cu8", "rate": 1}),
    "wav": (audio(PAIRS, "WAV", "PCM_24"), {"iq": True}),
    "sox": (wav(chunk(b"data", stored(IQ, "ci16"), 0x7FFFF000), channels=2), {"iq": True}),
    "kiwi": (kiwi(IQ), {}),
    "flac": (audio(PAIRS, "FLAC"), {"iq": True}),
    "npy": (saved(np.save, IQ), {"rate": 1}),
    "mat": (saved(scipy.io.savemat, {"x": IQ, "fs": 1}), {}),
}


@pytest.mark.parametrize("name", STREAMS)
def test_standard_input(monkeypatch, name):
    data, options = STREAMS[name]
    with piped(data, monkeypatch):
        np.testing.assert_array_equal(read("-", 777, **options), IQ)
    with piped(data, monkeypatch):
        assert describe_recording("-", **options)["samples"] == len(IQ)


def test_a_pipe_is_decoded_before_it_ends(monkeypatch):
    source, sink = os.pipe()
    with open(source) as stream, open(sink, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", stream)
        writer.write(stored(IQ[:12000], "cu8"))
        with open_recording("-", format="cu8", rate=1) as recording:
            assert recording.samples is None
            np.testing.assert_array_equal(next(recording.chunks(1000)), IQ[:1000])


@pytest.mark.parametrize("name", ["a.ci16", "a.wav", "a.flac", "a.npy", "a.mat", "a.sigmf-meta"])
def test_memory_is_bounded(tmp_path, name):
    path, values = tmp_path / name, np.tile(IQ.real, 70)
    {
        ".ci16": lambda: path.write_bytes(stored(values + 0j, "ci16")),
        ".npy": lambda: np.save(path, values),
        ".mat": lambda: mat73(path, {"x": values}),
        ".sigmf-meta": lambda: sigmf_pair(tmp_path / "a", stored(values, "rf32"), "rf32_le"),
    }.get(path.suffix, lambda: soundfile.write(path, values, 48000))()
    tracemalloc.start()
    with open_recording(path, rate=1) as recording:
        count = sum(map(len, recording.chunks(10000)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == len(values)
    assert peak < len(values)  # A quarter of what the signal takes as float32.


@pytest.mark.parametrize("name", STREAMS)
@given(kept=st.integers(0, 700))
def test_a_file_cut_anywhere_is_read_or_refused_in_one_line(tmp_path_factory, name, kept):
    data, options = STREAMS[name]
    (path := tmp_path_factory.getbasetemp() / "cut").write_bytes(data[:kept])
    try:
        with warnings.catch_warnings(action="ignore"):
            part = read(path, **options)
    except InputError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        np.testing.assert_array_equal(part, IQ[: len(part)])
