"""Frames recovered from weak recordings, false frames, speed and memory.

python scripts/benchmark_recordings.py [ladder] [noise] [speed] [memory] [--recordings DIR]
"""

import argparse
import collections
import json
import time
import tracemalloc
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

from pfcomm.recordings.decoders import Frame, FrameDecoder

RATE = 48000
BUSY = "picsat_9k6.wav"


def decode(chunks: Iterable[Any], baud: float, framing: str = "ax25-g3ruh") -> list[Frame]:
    decoder = FrameDecoder(RATE, baud, framing)
    return [frame for chunk in chunks for frame in decoder.push(chunk)] + decoder.finish()


def ladder(options: argparse.Namespace) -> None:
    """Add white noise at each level, twice for each file, and count the frames."""
    files = json.loads((options.recordings / "satellites.json").read_text())
    random = np.random.default_rng(options.seed)
    print("level   sent  intact  with repair  false")
    for level in [None, *np.repeat(options.levels, options.ladders)]:
        total: collections.Counter[str] = collections.Counter()
        for name, truth in files.items():
            samples = soundfile.read(options.recordings / name, dtype="float32")[0]
            start, stop = (round(seconds * RATE) for seconds in truth["span_s"])
            variance = samples[start:stop].var() * RATE / truth["baud"] / 2
            sent = collections.Counter(frame["hex"] for frame in truth["frames"])
            for _ in range(1 if level is None else 2):
                deviation = 0 if level is None else np.sqrt(variance / 10 ** (level / 10))
                noisy = samples + random.normal(0, deviation, len(samples)).astype(np.float32)
                frames = decode([noisy], truth["baud"], truth["framing"])
                found = collections.Counter(frame.data.hex() for frame in frames)
                total.update(sent=sent.total(), false=(found - sent).total())
                total.update(found=(found & sent).total())
                total.update(intact=sum(not frame.repaired for frame in frames))
        label = "clean" if level is None else f"{level:g} dB"
        print("{:6}{sent:6}{intact:8}{found:13}{false:7}".format(label, **total), flush=True)


def noise(options: argparse.Namespace) -> None:
    """Ten minutes of white noise at each rate."""
    random = np.random.default_rng(options.seed)
    for baud in (1200, 9600):
        frames = decode((random.standard_normal(RATE, np.float32) for _ in range(600)), baud)
        print(f"ten minutes of noise at {baud} Bd: {len(frames)} frames")


def speed(options: argparse.Namespace) -> None:
    """Seconds of recording for a second of one core, on a file that is nearly all frames."""
    samples = soundfile.read(options.recordings / BUSY, dtype="float32")[0]
    decode([samples], 9600)
    for copies in (1, 10):
        started = time.process_time()
        frames = decode([samples] * copies, 9600)
        spent, length = time.process_time() - started, copies * len(samples) / RATE
        print(
            f"{length:.1f} s, {len(frames)} frames: {spent:.2f} s, {length / spent:.1f} × real time"
        )


def memory(options: argparse.Namespace) -> None:
    """The peak of what Python and NumPy allocate, as the recording grows tenfold."""
    samples = soundfile.read(options.recordings / BUSY, dtype="float32")[0]
    decode([samples], 9600)
    for copies in (3, 30):
        tracemalloc.start()
        decode([samples] * copies, 9600)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{copies * len(samples) / RATE:.1f} s: peak of {peak / 1e6:.0f} MB")


def main() -> None:
    parts = {part.__name__: part for part in (ladder, noise, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    default = Path(__file__).resolve().parents[2] / "shared" / "recordings"
    parser.add_argument("--recordings", type=Path, default=default)
    parser.add_argument("--levels", type=float, nargs="+", default=[10, 8], metavar="DB")
    parser.add_argument("--ladders", type=int, default=1, help="repeats of each level")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if strange := set(options.parts) - parts.keys():
        parser.error(f"unknown part {strange.pop()!r}")
    if options.parts != ["noise"] and not (options.recordings / BUSY).exists():
        parser.error(f"{options.recordings} does not hold the satellite recordings")
    torch.set_num_threads(1)
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
