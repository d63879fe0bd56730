"""The public surface is pinned in api.txt. Lines may be added there, and never changed."""

import dataclasses
import functools
import inspect
import re
import types
from pathlib import Path

from torch.distributions import Distribution

import pfcomm
from pfcomm.cli import main

HERE = Path(__file__).parent
VALUES, METHODS = property | functools.cached_property, classmethod | types.FunctionType


def parameters(function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = f"#{position} " if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.name != "self":
            yield f"{place}{parameter.name}{default}"


def members(name, value):
    is_link = inspect.isclass(value) and issubclass(value, pfcomm.Link)
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            default = "" if field.default is dataclasses.MISSING else f"={field.default!r}"
            yield f"{name}.{field.name}{default}"
    elif not (inspect.isclass(value) and issubclass(value, Exception)):
        yield from (f"{name}({each})" for each in parameters(value))
    is_law = inspect.isclass(value) and issubclass(value, Distribution)
    if inspect.isclass(value) and not is_law and (value is pfcomm.Link or not is_link):
        for key, member in vars(value).items():
            if not key.startswith("_") and isinstance(member, VALUES | METHODS):
                yield f"{name}.{key}"
                if not isinstance(member, VALUES):
                    yield from (f"{name}.{key}({each})" for each in parameters(getattr(value, key)))


def surface():
    for name in pfcomm.__all__:
        yield name
        yield from members(name, getattr(pfcomm, name))
    for name in main.list_commands(None):
        for option in main.get_command(None, name).params:
            yield from (f"pfcomm {name} {flag}" for flag in option.opts + option.secondary_opts)


def test_the_surface_is_the_pinned_one():
    assert set(surface()) == set((HERE / "api.txt").read_text("utf-8").splitlines())


def test_the_manual_lists_every_name_and_each_has_a_docstring():
    page = (HERE.parent / "docs/api.md").read_text("utf-8")
    table = page[page.index("| Group") : page.index("Of a built-in")]
    assert set(re.findall(r"`(\w+)`", table)) == set(pfcomm.__all__)
    assert all(getattr(pfcomm, name).__doc__ for name in pfcomm.__all__)
