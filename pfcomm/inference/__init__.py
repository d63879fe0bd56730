"""The engine: effect handlers, guides, selection, smoothing and the PHD filter."""
