"""Run an experiment."""

import time
from typing import Any

from pfcomm.experiments import catalog, spec
from pfcomm.experiments.curves import Curves
from pfcomm.experiments.loading import load_model
from pfcomm.experiments.metrics import score
from pfcomm.experiments.statistics import Tally, interval
from pfcomm.language.simulation import simulate


def rows(name: str, settings: Any, receivers: Any, frames: int | None, seed: int) -> Any:
    """One (receiver, x, metric, value, low, high, events, trials, seconds) a result."""
    path = spec.locate(name)
    experiment = spec.validated(catalog.read_toml(path), str(path))
    curves = Curves(experiment, load_model(experiment.model, path.parent), settings, receivers)
    stop = spec.Stop(max_frames=frames) if frames else experiment.stop
    accuracies = [metric for metric in experiment.metrics if metric not in spec.ERROR_RATES]
    for curve, x, link, assumed, detector in curves.points:
        if detector.entry and detector.is_theory:
            for metric, value in detector.entry.function(assumed, **detector.settings).items():
                yield curve, x, metric, *[float(value)] * 3, 0, 0, 0
            continue
        track = (experiment.estimate,) if experiment.estimate and not detector.is_genie else ()
        totals: dict[str, Tally] = {}
        began = time.process_time()
        for start in range(0, stop.max_frames, 1024):
            sent = simulate(link, min(1024, stop.max_frames - start), seed=seed + start)
            output = detector.detect(assumed, sent, track, seed + start + 1, False)
            scores = score(link, sent, output.detection, accuracies, experiment.estimate)
            totals = {k: totals.get(k, Tally()).merged(tally) for k, tally in scores.items()}
            if stop.frame_errors and totals.get("fer", Tally()).hits >= stop.frame_errors:
                break
        for metric in experiment.metrics:
            if tally := totals.get(metric):
                limits = interval(tally, metric in (*spec.ERROR_RATES, "count_accuracy"))
                counts = tally.amount, tally.weight, time.process_time() - began
                yield curve, x, metric, tally.amount / tally.weight, *limits, *counts
