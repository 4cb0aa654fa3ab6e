"""The `dtmp` command."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

import torch
from tqdm import tqdm

from dtmp_torch import __version__
from dtmp_torch.cli import demo, measure, options, patterns, predict, run, separate, train

_COMMANDS = (demo, measure, separate, run, predict, train, patterns)
_MOST_WARNINGS = 100


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _notes(error: BaseException) -> str:
    return "".join(f"; {note}" for note in getattr(error, "__notes__", ()))


@contextlib.contextmanager
def _warning_in_one_line(args: argparse.Namespace) -> Iterator[None]:
    """Print warnings without their source, and keep the first few for the figures."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        tqdm.write(f"dtmp {args.command}: warning: {message}", sys.stderr)
        args.warnings += [message][: _MOST_WARNINGS - len(args.warnings)]

    args.warnings = []
    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = _Parser(prog="dtmp", description="Compressed video background subtraction.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    args = parser.parse_args(argv)
    try:
        options.complete(args)
        with torch.no_grad(), _warning_in_one_line(args):
            args.execute(args)
    except (ValueError, TypeError, OSError, ArithmeticError, MemoryError, ImportError, torch.OutOfMemoryError) as error:
        print(f"dtmp {args.command}: error: {error}{_notes(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as error:
        print(f"dtmp {args.command}: interrupted{_notes(error)}", file=sys.stderr)
        return 130
    return 0
