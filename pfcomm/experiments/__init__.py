"""Sweeps of a link against its receivers: settings, workers, the run store and reports."""
