"""Time what the engine saves by finding orthogonality. Figures are ratios within one run."""

import functools
import time
import timeit
from typing import Any

import torch

import pfcomm
from pfcomm.baselines.space_time import DecisionDirected
from pfcomm.models.ostbc import Ostbc
from pfcomm.models.sparse_taps import SparseTaps


def step_time(link: pfcomm.Link, receiver: pfcomm.Receiver, frames: int, steps: int) -> float:
    """CPU seconds a step, as the difference of a long run and a short one, which omits set-up."""
    received = pfcomm.simulate(link.replace(length=link.length + steps), frames).received

    def timed(samples: Any) -> float:
        # Plain steps, since only the long run might get a kernel.
        run = functools.partial(pfcomm.receive, link, samples, receiver, compiled=False)
        return min(timeit.repeat(run, timer=time.process_time, number=1, repeat=3))

    return (timed(received) - timed(received[:, : link.length])) / steps


def space_time() -> None:
    link = Ostbc(code="three-quarters-4", antennas=4, subcarriers=64, taps=8, snr=0, length=2)
    times = {}
    for savings, steps in ((True, 40), (False, 10)):
        guide = DecisionDirected(link, iterations=0, tolerance=0)
        receiver = pfcomm.Receiver(particles=1, lag=0, guide=guide, savings=savings)
        times[savings] = step_time(link, receiver, frames=2, steps=steps)
    print("Decision-directed OSTBC-OFDM, 4×4, 64 subcarriers, 8 taps, 2 frames")
    print(f"  dense     {times[False] * 1e3:8.1f} ms a step")
    print(
        f"  diagonal  {times[True] * 1e3:8.1f} ms a step, {times[False] / times[True]:.0f}× as fast"
    )


def sparse_taps() -> None:
    print("Sparse taps, 2×3, orthogonal pilots, 50 particles, 32 frames")
    first = None
    for taps in (4, 8, 16):
        link = SparseTaps(taps=taps, pilots=2 * taps, data=False, snr=10, length=8)
        seconds = step_time(link, pfcomm.Receiver(), frames=32, steps=100)
        first = first or seconds
        print(f"  {taps:2} taps  {seconds * 1e3:8.1f} ms a step, {seconds / first:.1f}× that of 4")


if __name__ == "__main__":
    torch.set_num_threads(1)
    space_time()
    sparse_taps()
