"""One recording, saved in each format, gives the same frames."""

import json
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.signal
import soundfile
from click.testing import CliRunner

from pfcomm.cli import main
from tests.recordings import transmitter
from tests.recordings.writers import chunk, kiwi, mat73, sigmf_pair, stored, wav

RANDOM = np.random.default_rng(0)
FRAMES = [transmitter.packet(RANDOM, 30) for _ in range(2)]
AUDIO = transmitter.air(transmitter.line(FRAMES), RANDOM, snr=20, before=200, after=200) / 5
IQ = scipy.signal.hilbert(AUDIO) * (-1j) ** (np.arange(len(AUDIO)) % 4)
PAIRS = np.stack([IQ.real, IQ.imag], 1)
RATE = "--rate 48k"


def sound(values, rate=48000, **options):
    return lambda path: soundfile.write(path, values, rate, **options)


def raw(data):
    return lambda path: path.write_bytes(data)


def captures(path):
    data = b"head" + stored(IQ[:2000], "ci16_be") + b"odd" + stored(IQ[2000:], "ci16_be")
    marks = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 2000, "header_bytes": 3}]
    return sigmf_pair(path.with_suffix(""), data, "ci16_be", marks)


def archive(path):
    meta = captures(path)
    with tarfile.open(path, "w") as tar:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            tar.add(file, f"a/{file.name}")


FILES = {
    "mono.wav": (sound(AUDIO), ""),
    "8.wav": (sound(AUDIO, subtype="PCM_U8"), ""),
    "44100.wav": (sound(scipy.signal.resample_poly(AUDIO, 147, 160), 44100), ""),
    "right.wav": (sound(np.outer(AUDIO, [0, 1]), subtype="PCM_32"), "--channel 1"),
    "iq.wav": (sound(PAIRS, subtype="PCM_24", format="WAVEX"), "--iq"),
    "rf64.wav": (sound(PAIRS, subtype="FLOAT", format="RF64"), "--iq"),
    "kiwi.wav": (raw(kiwi(IQ, 48000)), ""),
    "unclosed.wav": (raw(wav(chunk(b"data", stored(AUDIO, "ri16"), 0))), ""),
    "a.flac": (sound(AUDIO), ""),
    "a.ogg": (sound(AUDIO, compression_level=0), ""),
    **{f"a.{name}": (raw(stored(IQ, name)), RATE) for name in ("cu8", "ci8", "ci16")},
    "small.cf32": (raw(stored(IQ * 1e-6, "cf32")), RATE),
    "large.npy": (lambda path: np.save(path, IQ * 32768), RATE),
    "v5.mat": (lambda path: scipy.io.savemat(path, {"x": IQ, "Fs": 48000}), ""),
    "v73.mat": (lambda path: mat73(path, {"x": AUDIO, "fs": 48000.0}), ""),
    "a.sigmf-meta": (captures, ""),
    "a.sigmf": (archive, ""),
}


def decode(path, flags, **options):
    arguments = f"--baud 9600 --framing ax25-g3ruh --json {flags}".split()
    return CliRunner().invoke(main, ["decode", str(path), *arguments], **options)


def frames(result):
    assert result.exit_code == 0, result.stderr
    return [bytes.fromhex(json.loads(line)["hex"]) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("name", FILES)
def test_the_same_frames(tmp_path, name):
    save, flags = FILES[name]
    save(tmp_path / name)
    assert frames(decode(tmp_path / name, flags)) == FRAMES


def test_the_same_frames_from_standard_input():
    assert frames(decode("-", f"--format cu8 {RATE}", input=stored(IQ, "cu8"))) == FRAMES


@pytest.mark.parametrize(("name", "flag"), [("iq.wav", "--iq"), ("a.cu8", "--rate")])
def test_an_ambiguous_file_names_its_flag(tmp_path, name, flag):
    FILES[name][0](tmp_path / name)
    result = decode(tmp_path / name, "")
    assert result.exit_code == 1 and flag in result.stderr and not result.stdout
