"""`pfcomm info`: describe a recording."""

import json
from typing import Any

import click

from pfcomm.cli.recording_options import recording_options

_LABELS = {"sample_rate": "sample rate", "duration_s": "duration"}
_UNITS = {"sample_rate": " Hz", "frequency": " Hz", "duration_s": " s"}


def _shown(key: str, value: Any) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (f"{value:.10g}" if isinstance(value, float) else str(value)) + _UNITS.get(key, "")


@click.command("info")
@click.argument("recording")
@recording_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(recording: str, reading: dict[str, Any], as_json: bool) -> None:
    """Describe a recording.

    RECORDING is a SigMF, WAV, FLAC, Ogg, raw, NumPy or MATLAB file, or - for standard input.
    """
    from pfcomm.recordings.readers import describe_recording

    facts = describe_recording(recording, **reading)
    needs = facts.pop("needs")
    if as_json:
        click.echo(json.dumps(facts))
        return
    for key, value in [*facts.items(), *(("to decode", need) for need in needs)]:
        click.echo(f"{_LABELS.get(key, key):<12} {_shown(key, value)}")
