"""Constellations, codes, fading processes, pulses and framing."""
