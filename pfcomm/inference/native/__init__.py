"""Compile the recorded step of one frame to C++ that runs a frame in each lane of a CPU vector."""
