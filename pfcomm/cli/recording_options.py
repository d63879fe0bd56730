"""The flags that say how to read a recording."""

import functools
from collections.abc import Callable
from typing import Any

import click

_PREFIXES = {"k": "e3", "K": "e3", "M": "e6", "G": "e9"}


def _hertz(text: str) -> float:
    try:
        return float(text[:-1] + _PREFIXES[text[-1]] if text[-1:] in _PREFIXES else text)
    except ValueError:
        raise ValueError(f"{text!r} is not a rate such as 48000, 250k or 2.4M") from None


_OPTIONS: dict[str, dict[str, Any]] = {
    "rate": {
        "type": _hertz,
        "metavar": "HZ",
        "help": "Sample rate (48000, 2.4M), where the file has none or a wrong one.",
    },
    "format": {
        "metavar": "TYPE",
        "help": "Type of raw samples: cu8, ci8, ci16, cf32, ri16, rf32 or any SigMF datatype.",
    },
    "iq": {"is_flag": True, "help": "Take two real channels as I and Q."},
    "channel": {"type": int, "metavar": "N", "help": "The channel to read, counted from 0."},
    "conjugate": {"is_flag": True, "help": "Read I - jQ, which mirrors the spectrum."},
}


def recording_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets those given as `reading`, for `open_recording`."""

    @functools.wraps(command)
    def gather(*arguments: Any, **flags: Any) -> Any:
        values = {name: flags.pop(name) for name in _OPTIONS}
        given = {name: v for name, v in values.items() if v is not None and v is not False}
        return command(*arguments, reading=given, **flags)

    decorated: Callable[..., Any] = gather
    for name, settings in reversed(_OPTIONS.items()):
        decorated = click.option(f"--{name}", **settings)(decorated)
    return decorated
