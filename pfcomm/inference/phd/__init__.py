"""The sequential Monte Carlo probability hypothesis density filter."""
