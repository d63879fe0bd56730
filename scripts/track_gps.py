"""Track GPS satellites in an I/Q recording with the spread-spectrum link, and read their bits.

    python scripts/track_gps.py gps_l1.ci8

A JSON file beside the recording lists each satellite's "prn", "doppler_fine_hz" and
"code_start_sample", as an acquisition gives them. Nothing else in it is read. Each code period is
compressed to three correlator outputs, and each satellite is one frame of a single `receive`.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import pfcomm
from pfcomm import SpreadSpectrum, open_recording
from pfcomm.phy.spreading import gps_code

CARRIER = 1575.42e6
PERIOD = 1e-3
CHIPS = 1023
REPEATS = 20

LINK = SpreadSpectrum(
    code=gps_code(1),
    profile=(1,),
    correlators=(-0.5, 0, 0.5),
    repeats=REPEATS,
    fading_correlation=0.995,  # The phase may turn by about 0.1 rad a period, or 16 Hz.
    delay_correlation=0.9999,
    delay_spread=0.3,
    acquisition=0.25,
    guard=0,
)


class Satellite(NamedTuple):
    """What an acquisition gives: the Doppler shift in Hz, and where a code period starts."""

    prn: int
    doppler: float
    start: float


def code_periods(samples: np.ndarray, rate: float, satellite: Satellite, count: int) -> Tensor:
    """The first `count` periods at `LINK.instants`, without the Doppler shift, [count, 2046]."""
    size = round(rate * PERIOD)
    # The same motion that shifts the carrier shortens the code.
    starts = satellite.start + np.arange(count) * rate * PERIOD / (1 + satellite.doppler / CARRIER)
    index = starts.astype(int)[:, None] + np.arange(size)
    spectra = np.fft.fft(samples[index] * np.exp(-2j * np.pi * satellite.doppler / rate * index))
    # Keeping the harmonics below the chip rate is the link's ideal low-pass filter.
    harmonics = np.fft.fftfreq(2 * CHIPS, 1 / (2 * CHIPS)).round().astype(int)
    advance = starts[:, None] % 1 / size + float(LINK.instants[0]) / CHIPS
    shifted = spectra[:, harmonics] * np.exp(2j * np.pi * harmonics * advance)
    return torch.from_numpy(np.fft.ifft(shifted))


def correlate(periods: Tensor, prn: int) -> Tensor:
    """The correlator outputs [periods, 3], in units of their noise."""
    link = LINK.replace(code=gps_code(prn))
    # Far from the code's delay, the same correlators see only noise and the other satellites.
    noise = torch.cat([link.correlate(periods.roll(lag, 1)) for lag in range(100, 2000, 200)])
    return link.correlate(periods) / noise.abs().square().mean().sqrt()


def track(samples: np.ndarray, rate: float, satellites: list[Satellite]) -> list[dict[str, Any]]:
    """What each satellite's signal says. Times are code periods after its `start`."""
    if rate * PERIOD < 2 * CHIPS or abs(rate * PERIOD - round(rate * PERIOD)) > 1e-6:
        raise pfcomm.InputError("the sample rate must be a whole number of kHz, 2.046 MHz or more")
    latest = max(satellite.start for satellite in satellites)
    count = int((len(samples) - latest) / (rate * PERIOD * (1 + 1e-5)))
    if count < 2 * REPEATS:
        raise pfcomm.InputError(f"the recording has under {2 * REPEATS} ms of every satellite")
    outputs = torch.stack(
        [correlate(code_periods(samples, rate, each, count), each.prn) for each in satellites]
    )
    if not outputs.isfinite().all():
        raise pfcomm.InputError("the recording is silent, or has samples that are not finite")
    # C/A codes have nearly the same correlation peak, so one link serves them all.
    energy = (outputs.abs().square().sum(-1).mean() - outputs.shape[-1]).clamp(min=0.1)
    link = LINK.replace(snr=10 * float(energy.log10()))
    receiver = pfcomm.Receiver(particles=500, lag=2 * REPEATS, selection="stratified")
    records = ("delay", "taps", "edge")
    posterior = pfcomm.receive(link, outputs / energy.sqrt(), receiver, track=records)

    reports = []
    for index, satellite in enumerate(satellites):
        delay, taps, edges = (posterior.estimates[name][index] for name in records)
        gain, edge = taps[:, 0], int(edges[-1].argmax())
        turn = float((gain[1:] * gain[:-1].conj()).sum().angle())
        changes = torch.nn.functional.pad(posterior.bits[index].long(), (1, 0))
        whole_bits = (changes.cumsum(0) % 2)[edge : count - REPEATS + 1 : REPEATS]
        reports.append(
            {
                "prn": satellite.prn,
                "cn0_dbhz": 10 * float((gain.abs().square().mean() * energy / PERIOD).log10()),
                "doppler_hz": satellite.doppler + turn / (2 * np.pi * PERIOD),
                "delay_chips": float(delay[-1]),
                "first_bit_edge_ms": edge,
                "edge_probability": float(edges[-1, edge]),
                "changes_ms": changes.nonzero()[:, 0].tolist(),
                "bits": "".join(map(str, whole_bits.tolist())),
            }
        )
    return reports


def read_satellites(path: Path) -> list[Satellite]:
    """The three fields of an acquisition, for each satellite of a JSON file."""
    try:
        satellites = [
            Satellite(
                int(row["prn"]), float(row["doppler_fine_hz"]), float(row["code_start_sample"])
            )
            for row in json.loads(path.read_bytes())
        ]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise pfcomm.InputError(f"cannot read satellites from {path}: {error!r}") from None
    if not satellites or not all(0 <= s.start < 1e12 and abs(s.doppler) < 15e3 for s in satellites):
        raise pfcomm.InputError(
            f"{path} needs satellites with starts from 0 and Doppler in ±15 kHz"
        )
    return satellites


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", type=Path, help="I/Q samples at zero IF")
    parser.add_argument("--satellites", type=Path, help="default: the recording's name, as .json")
    parser.add_argument("--rate", type=float, default=4e6, help="samples a second (default: 4e6)")
    parser.add_argument("--upright", action="store_true", help="read I + jQ, not I - jQ")
    parser.add_argument("--json", action="store_true", help="print one object a satellite")
    options = parser.parse_args()
    try:
        with open_recording(
            options.recording, rate=options.rate, conjugate=not options.upright
        ) as file:
            samples = np.concatenate([np.zeros(0, np.complex64), *file.chunks(2**20)])
        satellites = read_satellites(options.satellites or options.recording.with_suffix(".json"))
        reports = track(samples, options.rate, satellites)
    except pfcomm.InputError as error:
        sys.exit(f"error: {error}")
    if options.json:
        print(*map(json.dumps, reports), sep="\n")
        return
    print("PRN  C/N0 dB-Hz  Doppler Hz  delay chips  edge ms  P(edge)  bits, up to sign")
    row = "{prn:3}  {cn0_dbhz:10.1f}  {doppler_hz:10.1f}  {delay_chips:11.3f}"
    row += "  {first_bit_edge_ms:7}  {edge_probability:7.3f}  {bits}"
    print(*(row.format(**report) for report in reports), sep="\n")


if __name__ == "__main__":
    main()
