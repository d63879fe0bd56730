"""The intensity of sources over time, with their tracks."""

import io
import math

import numpy as np

_COLUMNS = 1000
_DECADES = 3
_NAMED = 20


class Picture:
    """Gathers `steps` steps within ±sector degrees, a part at a time, in bounded memory."""

    def __init__(self, steps: int, sector: float) -> None:
        self._steps, self._sector = steps, sector
        self._stride = math.ceil(steps / _COLUMNS)
        self._done = 0
        self._sums: np.ndarray | None = None
        self._points: list[np.ndarray] = []

    def add(self, angles: np.ndarray, labels: np.ndarray, intensity: np.ndarray) -> None:
        """Take the next steps: angles and labels [time, slots], and intensity [time, cells]."""
        times = self._done + np.arange(len(angles))
        self._done += len(angles)
        if self._sums is None:
            self._sums = np.zeros((math.ceil(self._steps / self._stride), intensity.shape[1]))
        np.add.at(self._sums, times // self._stride, intensity)
        shown = (labels >= 0) & (times[:, None] % self._stride == 0)
        self._points.append(np.stack([times[shown.nonzero()[0]], angles[shown], labels[shown]]))

    def drawn(self, format: str) -> bytes:
        """The figure, in a format that Matplotlib writes."""
        from matplotlib.colors import LogNorm
        from matplotlib.figure import Figure

        assert self._sums is not None
        mean = self._sums / np.bincount(np.arange(self._steps) // self._stride)[:, None]
        top = max(float(mean.max()), 0.3)
        scale = LogNorm(top / 10**_DECADES, top)
        figure = Figure((9, 4.5), layout="constrained")
        axes = figure.subplots()
        extent = (-0.5, len(mean) * self._stride - 0.5, -self._sector, self._sector)
        image = axes.imshow(
            mean.T.clip(scale.vmin), "Greys", scale, aspect="auto", origin="lower", extent=extent
        )
        figure.colorbar(image, label="Intensity (sources per degree)")
        times, angles, labels = np.concatenate(self._points, 1)
        numbers, lengths = np.unique(labels, return_counts=True)
        named = numbers[np.argsort(-lengths)[:_NAMED]]
        for number in numbers:
            own = labels == number
            # The eighth colour of the cycle is grey, like the intensity.
            colour = f"C{int(number) % 7}"
            axes.plot(times[own], angles[own], ".", color=colour, markersize=3)
            if number in named:
                axes.annotate(
                    f"{number:.0f}",
                    (times[own][0], angles[own][0]),
                    (3, 12),
                    textcoords="offset points",
                    color=colour,
                    weight="bold",
                )
        axes.set(xlabel="Step", ylabel="Angle (°)", xlim=(-0.5, self._steps - 0.5), ylim=extent[2:])
        stream = io.BytesIO()
        figure.savefig(stream, format=format, dpi=110)
        return stream.getvalue()
