"""Files as other tools write them, sharing no code with the readers."""

import json
import struct

import h5py
import numpy as np

from pfcomm.recordings.readers import open_recording


def read(path, size=1000, **options):
    """The whole signal, checking that it comes in chunks of the promised size and type."""
    with open_recording(path, **options) as recording:
        chunks = list(recording.chunks(size))
    assert {chunk.dtype.name for chunk in chunks} == {
        "complex64" if recording.is_complex else "float32"
    }
    assert all(chunk.shape == (size,) for chunk in chunks[:-1])
    assert recording.samples in (None, sum(map(len, chunks)))
    return np.concatenate(chunks)


def noise(*shape, seed=0):
    """Multiples of 1/128, which every encoding holds exactly."""
    return np.random.default_rng(seed).normal(0, 25, shape).round().clip(-127, 127) / 128


def stored(values, datatype):
    """Values within ±1, real or complex, as the bytes of a SigMF datatype."""
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], -1)
    if kind != "f":
        values = np.round((values + (kind == "u")) * 2.0 ** (bits - 1))
    return values.astype(f"{'>' if '_be' in datatype else '<'}{kind}{bits // 8}").tobytes()


def chunk(tag, body, length=None):
    length = len(body) if length is None else length
    return tag + struct.pack("<I", length) + body + b"\0" * (len(body) % 2)


def wav(*chunks, channels=1, bits=16, rate=48000):
    width = channels * bits // 8
    layout = struct.pack("<HHIIHH", 1, channels, rate, rate * width, width, bits)
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", layout) + b"".join(chunks))


def kiwi(samples, rate=12000):
    """Complex samples in data chunks of 512, each after a time stamp."""
    parts = [stored(samples[n : n + 512], "ci16") for n in range(0, len(samples), 512)]
    chunks = [chunk(b"kiwi", bytes(10)) + chunk(b"data", part) for part in parts]
    return wav(*chunks, channels=2, rate=rate)


def sigmf_pair(stem, data, datatype, captures=({"sample_start": 0},), annotations=(), **fields):
    def core(entries):
        return {f"core:{key}": value for key, value in entries.items() if value is not None}

    fields = {"datatype": datatype, "version": "1.2.0", "sample_rate": 48000} | fields
    metadata = {
        "global": core(fields),
        "captures": [core(capture) for capture in captures],
        "annotations": [core(annotation) for annotation in annotations],
    }
    stem.with_name(fields.get("dataset", f"{stem.name}.sigmf-data")).write_bytes(data)
    (path := stem.with_name(f"{stem.name}.sigmf-meta")).write_text(json.dumps(metadata))
    return path


def mat73(path, variables):
    """MATLAB's HDF5 layout: a 512-byte header, reversed axes and (real, imag) pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = "char" if isinstance(value, str) else "double"
            value = np.array([*map(ord, value)], "u2") if kind == "char" else value
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
