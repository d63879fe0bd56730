"""How `pfcomm run` scales with frames, frame length and workers. Figures are ratios in one run.

The job is DQPSK at 25 dB with `smc`, 50 particles and lag 2. The comparison of workers needs two
idle cores. Name parts to run only those: start, frames, length, workers.
"""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

COMMAND = [sys.executable, "-c", "from pfcomm.cli import main; main()"]


class Cost(NamedTuple):
    wall: float
    processor: float
    megabytes: float


def cost(*arguments: str) -> Cost:
    began = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    process = subprocess.Popen([*COMMAND, *arguments], env=environment, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: pfcomm {' '.join(arguments)}")
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return Cost(
        time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit
    )


def run(frames: int, length: int = 200, workers: int = 1, snr: str = "25") -> Cost:
    job = f"flat-dqpsk --receivers smc --snr {snr} --frames {frames} --set length={length}"
    with tempfile.TemporaryDirectory() as folder:
        spent = cost("run", *job.split(), "--workers", str(workers), "--out", folder)
    print(
        f"  {frames:7,} frames of {length:5,} steps on {workers}: {spent.wall:6.1f} s,"
        f" {spent.processor:6.1f} CPU s, {spent.megabytes:5.0f} MB"
    )
    return spent


def start() -> None:
    for argument in ("--help", "list"):
        print(f"  pfcomm {argument}: {min(cost(argument).wall for _ in range(5)):.2f} s")


def tenfold(small: Cost, large: Cost) -> None:
    times, memory = large.processor / small.processor, large.megabytes / small.megabytes
    print(f"  ten times the work: {times:.1f}× the time, {memory:.2f}× the memory")


def frames() -> None:
    run(2048)  # Builds the kernels.
    small, large = run(10_240), run(102_400)
    tenfold(small, large)
    rate = 92_160 * 200 / (large.processor - small.processor)
    print(f"  {rate:,.0f} symbols a second beyond start-up, simulation and scoring included")


def length() -> None:
    tenfold(run(8192, 200), run(8192, 2000))


def workers(rounds: int = 5) -> None:
    # They take turns, since a shared machine's speed drifts by more than the effect sought.
    pairs = [
        [run(65_536, workers=count, snr="10,15,20,25").wall for count in (1, 2)]
        for _ in range(rounds)
    ]
    one, two = map(sum, zip(*pairs, strict=True))
    each = ", ".join(f"{alone / together:.2f}" for alone, together in pairs)
    print(f"  two workers: {one / two:.2f}× one; by round {each}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, frames, length, workers)}
    for name in sys.argv[1:] or parts:
        print(name)
        parts[name]()
