"""The `torch-xbar` command."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .._version import __version__
from . import console
from .arguments.commands import add_commands

__all__ = ["build_parser", "main"]

_EXAMPLES = """\
examples:
  torch-xbar demo
  torch-xbar evaluate --defects 10% --mitigation none rs+oc+pm
  torch-xbar profile --hardware paper --limit 32
  torch-xbar convert --weights weights.npy --defects map.csv --export program

Each command has its own --help."""


class _Parser(argparse.ArgumentParser):
    """The parser of every command: it takes --debug, refuses abbreviations and gives one-line errors."""

    def __init__(self, **settings: Any) -> None:
        settings.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        # An abbreviation would stop working when a later option came to share it.
        settings["allow_abbrev"] = False
        super().__init__(**settings)
        text = "show an error's traceback"
        self.add_argument("--debug", action="store_true", default=argparse.SUPPRESS, help=text)

    def error(self, message: str) -> NoReturn:
        console.say("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=console.PROGRAM,
        description="Run PyTorch models on simulated crossbars with stuck cells and wire resistance.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"{console.PROGRAM} {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    add_commands(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit code. `argv` defaults to the process's arguments."""
    console.tolerate_narrow_encodings()
    args = argparse.Namespace()
    try:
        with console.plain_warnings():
            code = _run(argv, args)
        if sys.stdout is not None:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        console.discard_stdout()
        return 141
    except Exception as error:
        if "debug" in args:
            raise
        console.say("error", console.explain(error))
        return 1
    return code


def _run(argv: Sequence[str] | None, args: argparse.Namespace) -> int:
    parser = build_parser()
    try:
        parser.parse_args(argv, args)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    return args.run(args)
