"""Convolutional and trellis codes: their tables, an encoder for models, and the BCJR decoder."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pfcomm.errors import InputError

Code = str | tuple[int, ...] | dict[str, Any]
"""A name, octal generators such as "133,171" or (133, 171), or the tables of a trellis."""

BRANCHES = 2**16
"""The most branches, states times inputs, that a trellis may have."""

_DECODER_ENTRIES = 2**24


def digits(values: Tensor, width: int) -> Tensor:
    """Whole numbers [...] as binary digits [..., width], most significant first."""
    return (values[..., None] >> torch.arange(width - 1, -1, -1, device=values.device)) & 1


def numbers(bits: Tensor, width: int) -> Tensor:
    """Binary digits [..., count · width] as whole numbers [..., count]."""
    shifts = torch.arange(width - 1, -1, -1, device=bits.device)
    return (bits.long().unflatten(-1, (-1, width)) << shifts).sum(-1)


@dataclasses.dataclass(frozen=True)
class Trellis:
    """A finite-state encoder that starts in state 0.

    Attributes:
        following: The next state, [states, inputs].
        words: The bits put out, [states, inputs, word bits].
    """

    following: Tensor
    words: Tensor

    @property
    def inputs(self) -> int:
        return self.following.shape[1]

    @property
    def input_bits(self) -> int:
        return self.inputs.bit_length() - 1

    @property
    def word_bits(self) -> int:
        return self.words.shape[2]

    @classmethod
    def of(cls, code: Code) -> "Trellis":
        """The trellis of "ungerboeck", "dual-2", octal generators, or a mapping of tables."""
        if isinstance(code, Mapping):
            return _from_tables(code)
        text = code if isinstance(code, str) else ",".join(map(str, code))
        if text in _NAMED:
            return _NAMED[text]()
        if not re.fullmatch(r" *[0-7]{1,20}( *, *[0-7]{1,20}){1,15} *", text):
            raise InputError(
                f"unknown code {code!r}; use {', '.join(_NAMED)}, 2 to 16 octal generators such"
                ' as "133,171", or tables'
            )
        return _convolutional([int(generator, 8) for generator in text.split(",")])

    def joined(self, sections: int) -> "Trellis":
        """The same code, taking several inputs at once."""
        _check_size(len(self.following) * self.inputs**sections)
        following, words = self.following, self.words
        for _ in range(sections - 1):
            earlier = words[:, :, None].expand(-1, -1, self.inputs, -1)
            words = torch.cat([earlier, self.words[following]], -1).flatten(1, 2)
            following = self.following[following].flatten(1)
        return Trellis(following, words)

    def encode(self, inputs: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The words [frames, steps, word bits] for `inputs` [frames, steps], and the last state."""
        following, words = self.following.to(inputs.device), self.words.to(inputs.device)
        states = [inputs.new_zeros(len(inputs)) if state is None else state]
        for column in inputs.T:
            states.append(following[states[-1], column])
        return words[torch.stack(states, 1)[:, :-1], inputs], states[-1]

    def tail(self) -> Tensor:
        """For each state, inputs [states, steps] that end in state 0, as few as serve them all."""
        arrives = torch.arange(len(self.following), device=self.following.device) == 0
        choices: list[Tensor] = []
        while not arrives.all():
            options = arrives[self.following]
            if len(choices) == 64:
                raise InputError("this code cannot be led back to state 0 to end a frame")
            choices.insert(0, options.long().argmax(1))
            arrives = options.any(1)
        state = torch.arange(len(self.following), device=self.following.device)
        inputs = state.new_zeros(len(state), len(choices))
        for step, choice in enumerate(choices):
            inputs[:, step] = choice[state]
            state = self.following[state, inputs[:, step]]
        return inputs

    def smooth(self, metrics: Tensor, terminated: bool = False) -> Tensor:
        """The BCJR algorithm: each branch's log posterior, up to a constant a step.

        Args:
            metrics: Each branch's log likelihood, [frames, steps, states, inputs].
            terminated: Whether the last state is known to be 0.
        """
        frames, _, states, _ = metrics.shape
        following = self.following.to(metrics.device)
        targets, never = following.flatten().expand(frames, -1), torch.finfo(metrics.dtype).min / 8
        start = metrics.new_full((frames, states), never)
        start[:, 0] = 0
        forward, joint = start, []
        for metric in metrics.unbind(1):
            joint.append(forward[..., None] + metric)
            branches = joint[-1].flatten(1)
            peak = torch.full_like(start, never).scatter_reduce(1, targets, branches, "amax")
            shares = (branches - peak.gather(1, targets)).clamp(min=-80).exp()
            forward = peak + torch.zeros_like(start).scatter_add(1, targets, shares).log()
            forward = (forward - forward.amax(1, keepdim=True)).clamp(min=never)
        backward = start if terminated else torch.zeros_like(start)
        for step in reversed(range(len(joint))):
            ahead = backward[:, following]
            joint[step] = joint[step] + ahead
            backward = (metrics[:, step] + ahead).logsumexp(-1)
            backward = (backward - backward.amax(1, keepdim=True)).clamp(min=never)
        return torch.stack(joint, 1)

    def batches(self, frames: Tensor) -> tuple[Tensor, ...]:
        """Split [frames, steps, ...] so that `smooth` takes bounded memory."""
        return frames.split(max(_DECODER_ENTRIES // (frames.shape[1] * self.following.numel()), 1))


def _check_size(branches: int) -> None:
    if branches > BRANCHES:
        raise InputError(f"the code has {branches:,} branches, over the limit of {BRANCHES:,}")


def _convolutional(generators: Sequence[int]) -> Trellis:
    """As in MATLAB's poly2trellis, a generator's leading bit taps the newest input."""
    if not all(generators):
        raise InputError("a code's generator cannot be 0")
    length = max(generators).bit_length()
    _check_size(2**length)
    register = torch.arange(2**length).view(2, -1).T
    taps = register[..., None] & torch.tensor(generators)
    return Trellis(register >> 1, digits(taps, length).sum(-1) & 1)


def _ungerboeck() -> Trellis:
    """The 4-state code for 8-PSK. The first bit is uncoded, and picks one of two opposite points;
    the second, through the generators 5 and 2, picks the pair."""
    inner = _convolutional([0o5, 0o2])
    pairs = numbers(inner.words, 2)[..., 0]
    places = torch.cat([pairs, pairs + 4], 1)
    return Trellis(inner.following.repeat(1, 2), digits(places ^ (places >> 1), 3))


def _dual_2() -> Trellis:
    """Rate 1/2 over GF(4): the input u after s gives the two symbols u + s and α·u + s."""
    last, newest = torch.meshgrid(torch.arange(4), torch.arange(4), indexing="ij")
    times_alpha = torch.tensor([0, 2, 3, 1])
    return Trellis(newest, digits((newest ^ last) * 4 + (times_alpha[newest] ^ last), 4))


_NAMED = {"ungerboeck": _ungerboeck, "dual-2": _dual_2}


def _from_tables(tables: Mapping[str, Any]) -> Trellis:
    if set(tables) != {"next_state", "output", "output_bits"}:
        raise InputError("a code's tables are next_state, output and output_bits")
    following, output, width = (tables[key] for key in ("next_state", "output", "output_bits"))
    try:
        both = np.array([following, output])
    except ValueError:
        both = np.zeros(0)
    if both.ndim != 3 or both.dtype.kind not in "iu":
        raise InputError("next_state and output must both be whole numbers [states][inputs]")
    following, output = torch.tensor(both.astype(np.int64))
    states, inputs = following.shape
    _check_size(states * inputs)
    if inputs < 2 or inputs & (inputs - 1):
        raise InputError(f"a code needs 2, 4, 8, … inputs in each state, not {inputs}")
    if not isinstance(width, int) or not 1 <= width <= 32:
        raise InputError(f"output_bits must be from 1 to 32, not {width!r}")
    for name, table, limit in ("next_state", following, states), ("output", output, 2**width):
        if table.min() < 0 or table.max() >= limit:
            raise InputError(f"the code's {name} must be from 0 to {limit - 1}")
    return Trellis(following, digits(output, width))


@dataclasses.dataclass(frozen=True)
class Encoder:
    """Runs a code inside a model, one label a step. It keeps its place in the trellis as state.

    Attributes:
        trellis: The code, with sections joined until a word fills whole labels.
        labels: For each label of a word, its value on each branch [states · inputs].
        onward: The first branch out of the state that each branch leads to.
    """

    trellis: Trellis
    labels: tuple[Tensor, ...]
    onward: Tensor

    @classmethod
    def of(cls, code: Code, label_bits: int) -> "Encoder":
        """The encoder for a modulation that carries `label_bits` bits a point."""
        trellis = Trellis.of(code)
        trellis = trellis.joined(label_bits // math.gcd(label_bits, trellis.word_bits))
        labels = numbers(trellis.words, label_bits).flatten(0, 1).T.contiguous()
        return cls(trellis, tuple(labels), trellis.following.flatten() * trellis.inputs)

    def label(self, draw: Callable[[], Tensor], state: dict[str, Any]) -> Tensor:
        """The next label. `draw` gives an input, and is called only when a word begins."""
        place = state.get("place", 0)
        if place == 0:
            state["branch"] = draw() + (self.onward[state["branch"]] if "branch" in state else 0)
        state["place"] = (place + 1) % len(self.labels)
        return self.labels[place][state["branch"]]

    def decode(self, logits: Tensor) -> Tensor:
        """From each label's log likelihood [frames, labels, order], each input's log posterior
        [frames, words, inputs], up to a constant."""
        count = len(self.labels)
        words = torch.nn.functional.pad(logits, (0, 0, 0, -logits.shape[1] % count))
        labels = torch.stack(self.labels).to(logits.device)
        places = torch.arange(count, device=logits.device)[:, None]
        parts = []
        for part in self.trellis.batches(words.unflatten(1, (-1, count))):
            metrics = part[:, :, places, labels].sum(2).unflatten(-1, self.trellis.following.shape)
            parts.append(self.trellis.smooth(metrics).logsumexp(2))
        return torch.cat(parts)
