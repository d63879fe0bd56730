"""The group of commands, and how their errors and warnings reach the user."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from typing import Any, NoReturn

import click

from pfcomm.errors import InputError

_MODULES = {
    "list": "listing",
    "run": "run",
    "decode": "decode",
    "info": "info",
    "doa": "doa",
    "check": "check",
}


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def _fail(message: object, status: int = 1) -> NoReturn:
    _say("error", message)
    sys.exit(status)


def _describe(error: OSError) -> str:
    if error.filename is None or not error.strerror:
        return error.strerror or str(error)
    return f"{error.filename}: {error.strerror}"


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        return importlib.import_module(f"pfcomm.cli.{_MODULES[cmd_name]}").command

    def main(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A code page lacks most letters.
        # Importing torch makes a million objects, and collecting among them takes a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        said: set[str] = set()

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in said:
                said.add(str(message))
                _say("warning", message)

        try:
            with warnings.catch_warnings():
                warnings.showwarning = show
                status = super().main(*args, **{**kwargs, "standalone_mode": False})
            sys.stdout.flush()
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            status = 0
        except click.ClickException as error:
            _fail(error.format_message(), error.exit_code)
        except InputError as error:
            _fail(error)
        except BrokenPipeError:
            # Python flushes again at exit, and would complain.
            with contextlib.suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = 1
        except OSError as error:
            _fail(_describe(error))
        except MemoryError:
            _fail("out of memory")
        except (click.Abort, KeyboardInterrupt) as error:
            if isinstance(error.__cause__, EOFError):
                _fail(f"the input ends too early: {error.__cause__}")
            _fail("interrupted", 130)
        sys.exit(status if isinstance(status, int) else 0)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pfcomm", prog_name="pfcomm")
def main() -> None:
    """Bayesian receivers for wireless links, derived from one Pyro model."""
