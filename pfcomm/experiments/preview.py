"""A glimpse of a receiver at work, small enough to store beside its counts."""

import base64
import io
import math
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from pfcomm.experiments.detectors import Output
from pfcomm.language.simulation import Transmission

_STEPS = 200
_DOTS = 4000
_PIXELS = 192


def preview(sent: Transmission, output: Output, shown: str | None) -> dict[str, Any]:
    """{"series": {tag: values by step}, "pictures": {tag: PNG in base 64}}.

    A receiver adds a picture by returning an estimate [frames, time, cells] under a name that the
    link does not record, such as "intensity".
    """
    series, pictures = {}, {}
    estimates, samples = output.detection.estimates, sent.received
    if output.effective_sample_size is not None:
        series["effective sample size"] = output.effective_sample_size.float().mean(0)
    if shown in estimates:
        for name, track in (("true", sent.records[shown]), ("estimated", estimates[shown])):
            first = track[0].reshape(len(track[0]), -1)[:, :1].flatten()
            part = " (real part)" if first.is_complex() else ""
            series[f"track of {shown}/{name}{part}"] = first.real
        if estimates[shown].is_complex() and estimates[shown].shape == samples.shape:
            pictures[f"constellation over {shown}"] = _scatter(samples / estimates[shown])
    if samples.is_complex():
        pictures["constellation"] = _scatter(samples)
    for name, values in estimates.items():
        if name not in sent.records and values.ndim == 3 and values.numel():
            pictures[name] = _heat_map(values[0])
    for name, draw in output.detection.pictures.items():
        pictures[name] = base64.b64encode(draw()).decode()
    return {
        "series": {
            tag: [float(f"{value:.4g}") for value in values[:_STEPS].tolist()]
            for tag, values in series.items()
        },
        "pictures": pictures,
    }


def _scatter(samples: Tensor) -> str:
    dots = samples.flatten()[:_DOTS].numpy(force=True)
    dots = dots[np.isfinite(dots)]
    reach = 1.3 * float(np.quantile(abs(dots), 0.9)) if dots.any() else 1.0
    counts, *_ = np.histogram2d(-dots.imag, dots.real, _PIXELS, [(-reach, reach)] * 2)
    return _png(255 / (1 + counts) ** 2)


def _heat_map(values: Tensor) -> str:
    """Time runs to the right and cells upwards; darker is more."""
    levels = values.abs().float().nan_to_num(0, 0).T.flip(0)[None]
    pool = [math.ceil(size / 400) for size in levels.shape[1:]]
    levels = torch.nn.functional.max_pool2d(levels, pool, ceil_mode=True)[0]
    shades = (levels / levels.max().clamp(min=1e-30)).sqrt()
    return _png(255 * (1 - shades.numpy(force=True)))


def _png(shades: np.ndarray) -> str:
    stream = io.BytesIO()
    Image.fromarray(shades.astype(np.uint8)).save(stream, "png")
    return base64.b64encode(stream.getvalue()).decode()
