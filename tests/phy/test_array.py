import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pfcomm.phy.array import Array, reflect


def degrees(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_steering_has_the_stated_sign():
    assert_close(Array(4, 0.5).steering(torch.tensor(30.0)), torch.tensor([1, -1j, -1, 1j]))


@given(st.integers(2, 32), st.floats(0.1, 3), st.floats(-0.8, 0.8))
def test_one_source_is_found_anywhere_in_the_sector(sensors, spacing, place):
    array = Array(sensors, spacing)
    true = degrees(place * array.sector)
    found = array.separate(10j * array.steering(true), array.threshold).angles[0]
    assert found.isfinite().sum() == 1
    assert abs(array.phase(found[0]) - array.phase(true)) < 0.01 / sensors


def test_a_source_beyond_the_sector_shows_as_its_alias():
    array = Array(4, 0.94)
    assert array.sector == pytest.approx(32.13, abs=0.01)
    alias = np.degrees(np.arcsin(np.sin(np.radians(50)) - 1 / 0.94))
    assert float(array.strongest(array.steering(degrees(50)))) == pytest.approx(alias, abs=0.02)


def test_sources_are_separated_from_each_others_sidelobes():
    array, true = Array(8, 0.5), degrees(-40, 2, 20)
    snapshot = torch.tensor([30, 10j, -4], dtype=torch.complex128) @ array.steering(true)
    found = array.separate(torch.stack([snapshot, 0 * snapshot, snapshot * torch.nan]), 6)
    assert found.angles.isfinite().sum(1).tolist() == [3, 0, 0]
    assert_close(found.angles[0, :3], true, atol=0.1, rtol=0)
    assert_close(found.signals[0, :3].sum(0) + found.residual[0], snapshot)


def test_reflection():
    assert reflect(degrees(10, 65, -70, 190), 60).tolist() == [10, 55, -50, -50]
