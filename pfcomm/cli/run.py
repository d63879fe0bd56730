"""pfcomm run"""

import csv
from pathlib import Path
from typing import Any

import click

from pfcomm.experiments.loading import parse_settings, parse_value


@click.command("run")
@click.argument("experiment")
@click.option("--snr")
@click.option("--receivers")
@click.option("--particles", type=int)
@click.option("--lag", type=int)
@click.option("--frames", type=int)
@click.option("--set", "assignments", multiple=True)
@click.option("--seed", type=int, default=0)
@click.option("--out")
def command(experiment: str, assignments: tuple[str, ...], **flags: Any) -> None:
    """Measure the curves of a preset or an experiment file."""
    from pfcomm.experiments.sweep import rows

    settings = parse_settings(assignments)
    settings.update({key: flags[key] for key in ("particles", "lag") if flags[key] is not None})
    if flags["snr"]:
        settings["snr"] = parse_value(flags["snr"])
    receivers = flags["receivers"] and flags["receivers"].split(",")
    table = [["receiver", "x", "metric", "value", "low", "high", "events", "trials", "seconds"]]
    for row in rows(experiment, settings, receivers, flags["frames"], flags["seed"]):
        click.echo("  ".join(f"{c:<10.3g}" if isinstance(c, float) else f"{c!s:<14}" for c in row))
        table.append(row)
    folder = Path(flags["out"] or Path("runs", Path(experiment).stem))
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "results.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows(table)
