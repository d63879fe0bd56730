import pytest
import torch
from torch.testing import assert_close

from pfcomm import InputError, constellation
from pfcomm.phy.codes import digits


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "32psk", "dqpsk", "16qam", "256qam"])
def test_unit_energy_and_neighbours_differ_by_one_bit(name):
    points = constellation(name)
    assert points.abs().square().mean() == pytest.approx(1)
    distances = (points[:, None] - points).abs().fill_diagonal_(9)
    for first, second in (distances < distances.min() + 1e-9).nonzero().tolist():
        assert (first ^ second).bit_count() == 1


@pytest.mark.parametrize(
    ("width", "level", "energy"),
    [
        (2, lambda s: s[0], 2),
        (4, lambda s: s[0] * (2 - s[1]), 10),
        (6, lambda s: s[0] * (4 - s[1] * (2 - s[2])), 42),
        (8, lambda s: s[0] * (8 - s[1] * (4 - s[2] * (2 - s[3]))), 170),
    ],
)
def test_qam_follows_the_formulas_of_ts_38_211(width, level, energy):
    signs = 1 - 2 * digits(torch.arange(2**width), width).T.double()
    expected = torch.complex(level(signs[0::2]), level(signs[1::2])) / energy**0.5
    assert_close(constellation(f"{2**width}qam"), expected)


@pytest.mark.parametrize("name", ["8qam", "3psk", "8192psk", "fsk", ""])
def test_unknown_names_are_refused(name):
    with pytest.raises(InputError, match="unknown modulation"):
        constellation(name)
