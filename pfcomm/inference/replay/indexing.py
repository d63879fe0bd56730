"""Scans, scatters and look-ups over short dimensions, as comparisons that a CPU vectorises.

Each form takes the node and its lowered arguments, and gives None where it does not apply.
"""

from collections.abc import Callable
from typing import Any

import torch

from pfcomm.inference.replay.tape import Node

aten = torch.ops.aten

_TABLE = 8
_SHORT = 128


def _places(like: Any, size: int) -> Any:
    return like.new_ones(size, dtype=torch.float32).cumsum(0) - 1


def _all(node: Node, number: int) -> bool:
    return node.value is not None and bool((node.value == number).all())


def _look_up(node: Node, table: Any, dim: int, index: Any) -> Any:
    shape = node.args[0].shape
    if shape[dim] > _TABLE or any(size != 1 for size in shape[dim:][1:]):
        return None
    place, result = index.float(), table.narrow(dim, 0, 1).expand(node.shape)
    for entry in range(1, shape[dim]):
        result = torch.where(place == entry, table.narrow(dim, entry, 1), result)
    return result


def _scatter_add(node: Node, base: Any, dim: int, index: Any, values: Any) -> Any:
    size = node.shape[dim]
    if size > _TABLE or dim < 0 or node.args[2].shape != node.args[3].shape:
        return None
    places = _places(values, size)[(...,) + (None,) * (len(node.shape) - dim)]
    chosen = torch.where(index.float().unsqueeze(dim) == places, values.unsqueeze(dim), 0)
    return base + chosen.sum(dim + 1)


def _cumsum(node: Node, values: Any, dim: int) -> Any:
    if dim != 0 or len(node.shape) != 2 or node.shape[0] > _SHORT or node.geometry is None:
        return None
    places = _places(values, node.shape[0])
    if node.geometry.dtype == torch.float32:
        return (places[:, None] >= places).float() @ values
    scatter = node.args[0].args[0] if node.args[0].operation is aten.slice.Tensor else None
    if (
        scatter is None
        or scatter.operation is not aten.scatter_add.default
        or scatter.shape[0] <= _TABLE
    ):
        return None
    base, along, _, counted = scatter.args
    if along or node.args[0].args[1:3] != (0, 0) or not (_all(base, 0) and _all(counted, 1)):
        return None
    # The running total of a histogram is the number of entries up to each place.
    index = torch.fx.Proxy(values.node.args[0].args[2], values.tracer).float()
    return torch.where(index <= places[:, None, None], 1.0, 0.0).sum(1).long()


FORMS: dict[Any, Callable[..., Any]] = {
    aten.gather: _look_up,
    aten.scatter_add: _scatter_add,
    aten.cumsum: _cumsum,
}
