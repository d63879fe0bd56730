"""A lazy value, evaluated at a point, equals the tensor that the same operations give."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import pfcomm
from pfcomm.gaussian.affine import Affine
from pfcomm.gaussian.belief import Belief, Expression
from pfcomm.gaussian.layout import Layout
from pfcomm.gaussian.operators import Term
from pfcomm.gaussian.structure import VARYING, Structure, examine, mark, structure_of

LAYOUT = Layout(1, (), torch.float64, torch.device("cpu"))
BATCH = (1, 2, 3, 5)


def random(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))


STEPS = [
    lambda x: x * random(*BATCH, 1, 1),
    lambda x: random(x.shape[-1]) * x - 2j,
    lambda x: 1 - x / 3,
    lambda x: x + x.conj() * 0.5,
    lambda x: x.real - x.imag * 1j,
    lambda x: x @ random(x.shape[-1], 14),
    lambda x: x @ random(*BATCH, x.shape[-1], 3),
    lambda x: random(2, x.shape[-2]) @ x,
    lambda x: torch.matmul(random(*BATCH, 3, x.shape[-2]), x),
    lambda x: (x @ random(x.shape[-1]))[..., None],
    lambda x: (random(x.shape[-2]) @ x).unsqueeze(-2),
    lambda x: x.mT,
    lambda x: torch.where(random(*BATCH, 1, 1).real > 0, -x, x + 1),
    lambda x: x[..., -1:, ::2],
    lambda x: torch.sum(x, -2, keepdim=True) + x,
    lambda x: x.mean((-1, -2))[..., None, None] + random(2, 2),
    lambda x: x.flatten(-2).unflatten(-1, (-1, 1)),
    lambda x: pfcomm.stack([x[..., 0], 2 * x[..., -1], 1j]),
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4))
def test_any_chain_of_linear_operations(steps):
    value = point = random(*BATCH, 2, 3)
    lazy = Affine(LAYOUT, "x", (2, 3), Term("x"))
    for step in steps:
        value, lazy = step(value), step(lazy)
    mean = LAYOUT.to_algebra(point, 2).flatten(0, 1)
    belief = Belief((("x", (2, 3)),), mean, mean, False, False)
    assert_close(
        LAYOUT.to_model(belief.expect(Expression(lazy.inner, lazy.term, lazy.offset))), value
    )


def test_structure_is_kept_only_where_it_still_holds():
    fourier = torch.fft.fft(torch.eye(4, dtype=torch.float64))[:, :2]
    table = torch.stack([fourier, 1j * fourier])
    table = mark(table, examine(table, torch.float64))
    assert structure_of(table[torch.tensor([1, 0])]) == Structure(1, 4, None)
    assert structure_of(table[0].mT) == Structure(1, None, 4)
    assert structure_of(table[0, :3]) == Structure(1)
    assert structure_of(2 * table * table.conj()) == Structure(2)
    assert structure_of(table + 1) == Structure()
    assert examine(torch.stack([fourier, 2 * fourier]), torch.float64) == Structure(None, VARYING)
    table[0, 0, 0] = 5
    assert structure_of(table) == Structure()
