"""The `dtmp` command."""

import argparse
import contextlib
import importlib
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

from dtmp_torch import __version__
from dtmp_torch._support.errors import CaptureError, is_out_of_memory
from dtmp_torch.cli.flags import COMMANDS

_MOST_WARNINGS = 100
_EXPECTED = ValueError, TypeError, OSError, ArithmeticError, MemoryError, ImportError, CaptureError
_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="dtmp", description="Compressed video background subtraction.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_arguments, text) in COMMANDS.items():
        add_arguments(commands.add_parser(name, help=text, description=text, allow_abbrev=False))
    return parser.parse_args(argv)


def _notes(error: BaseException) -> str:
    return "".join(f"; {note}" for note in getattr(error, "__notes__", ()))


@contextlib.contextmanager
def _on_signals(handler: Callable[[int], None]) -> Iterator[None]:
    """Handle the signals that end a process, but for those that it was told to ignore, as under nohup."""
    ours = _ENDING if threading.current_thread() is threading.main_thread() else []
    before = {number: old for number in ours if (old := signal.getsignal(number)) not in (signal.SIG_IGN, None)}
    for number in before:
        signal.signal(number, lambda number, _: handler(number))
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


@contextlib.contextmanager
def _warning_in_one_line(args: argparse.Namespace) -> Iterator[None]:
    """Print warnings without their source, and keep the first few for the figures."""
    from tqdm import tqdm

    def show(message: Warning | str, *_: object, **__: object) -> None:
        tqdm.write(f"dtmp {args.command}: warning: {message}", sys.stderr)
        args.warnings += [message][: _MOST_WARNINGS - len(args.warnings)]

    args.warnings = []
    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _execute(args: argparse.Namespace) -> None:
    def leave(number: int) -> None:  # nothing is written yet, and an exception within torch's import can abort
        os.write(2, f"dtmp {args.command}: interrupted\n".encode())
        os._exit(128 + number)

    def unwind(number: int) -> None:
        args.signal = number
        raise KeyboardInterrupt

    with _on_signals(leave):
        import torch

        from dtmp_torch.cli import options

        logging.getLogger("tifffile").disabled = True  # what it logs of a broken file, our error says in one line
        command = importlib.import_module(f"{__name__}.{args.command.replace('-', '_')}")
    with _on_signals(unwind), torch.no_grad(), _warning_in_one_line(args):
        options.complete(args)
        command.execute(args)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = _parsed(argv)
    args.signal = signal.SIGINT
    try:
        _execute(args)
    except KeyboardInterrupt as error:
        print(f"dtmp {args.command}: interrupted{_notes(error)}", file=sys.stderr)
        return 128 + int(args.signal)
    except Exception as error:
        cause = str(error)
        if is_out_of_memory(error) and not (type(error) is MemoryError and " GB free" in cause):
            streams = args.command in ("run", "separate") and not args.online
            cause = f"out of memory; try {'--online, ' * streams}fewer frames or smaller ones"
        elif not isinstance(error, _EXPECTED):
            raise
        print(f"dtmp {args.command}: error: {cause}{_notes(error)}", file=sys.stderr)
        return 1
    return 0
