"""The shapes of a link, read off its first steps and checked for the usual mistakes."""

import itertools
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Categorical

from pfcomm.errors import ModelError
from pfcomm.gaussian.distributions import ComplexNormal
from pfcomm.gaussian.layout import Shape
from pfcomm.language.context import Context
from pfcomm.language.helpers import DATA_SITE
from pfcomm.language.link import Link, State
from pfcomm.language.sites import Message, explained, is_bookkeeping, plate_shape, unwrap

STEPS = 8


class Outline(NamedTuple):
    """What a link's sites look like.

    Attributes:
        nesting: The number of plate dimensions.
        plates: The (name, size) of the outermost plates around hidden sites, outermost first.
        sample: The [*plates, *event] shape of one step's sample.
        is_complex: Whether samples are complex.
        sizes: Every size that a dimension has.
    """

    nesting: int
    plates: tuple[tuple[str, int], ...]
    sample: Shape
    is_complex: bool
    sizes: frozenset[int]


class _Inspector(Messenger):
    def __init__(self) -> None:
        self.sites: list[Message] = []

    def _pyro_post_sample(self, message: Message) -> None:
        if not is_bookkeeping(message):
            self.sites.append(message)

    def last_site(self) -> str | None:
        return self.sites[-1]["name"] if self.sites else None


def _check_site(site: Message, nesting: int) -> None:
    name, distribution = site["name"], site["fn"]
    shape = tuple(distribution.batch_shape)
    padded = (1,) * (nesting - len(shape)) + shape
    if padded != plate_shape(site, nesting):
        raise ModelError(
            f"site {name!r} has batch shape {list(shape)}, which its plates do not account for;"
            " put it inside a pyro.plate of that size, or call .to_event(1) on its distribution"
        )
    if site["mask"] is not None or not (isinstance(site["scale"], float) and site["scale"] == 1):
        raise ModelError(f"site {name!r} is masked, scaled or subsampled, which a link cannot be")
    if name == DATA_SITE and not isinstance(unwrap(distribution), Categorical):
        raise ModelError(f"site {name!r} carries the data, so it must be a Categorical")


def _check_observed(link: Link, state: State, t: int, sample: Tensor) -> None:
    with _Inspector() as inspector, explained(inspector.last_site):
        link.step(state, t, sample)
    observed = [site for site in inspector.sites if site["is_observed"]]
    if not observed:
        last = inspector.last_site()
        raise ModelError(f"no site is observed; pass obs=y to the received site, such as {last!r}")
    for site in observed:
        distribution = unwrap(site["fn"])
        if isinstance(distribution, ComplexNormal) and not (distribution.power > 0).all():
            raise ModelError(f"site {site['name']!r} has a noise variance of 0; give it some noise")


def outline(link: Link) -> Outline:
    """Run a few steps of one frame, with no batch dimensions to hide a wrong shape."""
    if not isinstance(link, Link):
        raise ModelError(f"expected an instance of a pfcomm.Link subclass, not {link!r}")
    context = Context(0, torch.float64, torch.device("cpu"))
    link, state = context.prepare(link), State()
    with context.entered(validate=True):
        with _Inspector() as inspector, explained(inspector.last_site):
            link.init(state)
            for t in range(min(link.length, STEPS)):
                before, first = dict(state), len(inspector.sites)
                sample = link.step(state, t)
                names = [site["name"] for site in inspector.sites[first:]]
                for name in {name for name in names if names.count(name) > 1}:
                    raise ModelError(f"site {name!r} occurs twice in a step; number the names")
                if not isinstance(sample, Tensor):
                    raise ModelError("step must return the received sample, as a tensor")
        sites = inspector.sites
        nesting = max((-p.dim for s in sites for p in s["cond_indep_stack"] if p.dim), default=0)
        for site in sites:
            _check_site(site, nesting)
        _check_observed(link, before, t, sample)
    event_dim = next((s["fn"].event_dim for s in sites if s["value"] is sample), None)
    missing = nesting + event_dim - sample.ndim if event_dim is not None else 0
    sizes = frozenset(size for site in sites for size in site["value"].shape)
    shape = (1,) * missing + tuple(sample.shape)
    return Outline(nesting, _outer_plates(sites, nesting), shape, sample.is_complex(), sizes)


def _outer_plates(sites: list[Message], nesting: int) -> tuple[tuple[str, int], ...]:
    first = {p.dim: (p.name, p.size) for site in sites[::-1] for p in site["cond_indep_stack"]}
    plates: list[Any] = list(itertools.takewhile(bool, map(first.get, range(-nesting, 0))))
    while plates and plates[-1][1] == 1:
        plates.pop()
    return tuple(plates)
