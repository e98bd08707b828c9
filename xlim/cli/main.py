"""Parsing the command line, and turning a mistake into one line."""

from __future__ import annotations

import argparse
import functools
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from xlim._advice import Advice, Fix, reworded
from xlim._version import __version__
from xlim.cli import clean, convert, demo, info, reconstruct, spectrum, stack
from xlim.options import set_options

_COMMANDS: dict[str, Any] = {
    "info": info,
    "convert": convert,
    "clean": clean,
    "spectrum": spectrum,
    "reconstruct": reconstruct,
    "stack": stack,
    "demo": demo,
}
_AS_FLAGS = {
    Fix.SET_LINE: "--line 'CO(1-0)'",
    Fix.SET_REST_FREQUENCY: "--rest-frequency",
    Fix.SET_BEAM: "--beam '4.5 arcmin'",
    Fix.SET_TEMPERATURE_UNIT: "--units K",
    Fix.SET_INTENSITY_UNIT: "--units Jy/sr",
    Fix.SET_COSMOLOGY: "--cosmology",
    Fix.SET_SCRATCH: "--scratch-dir",
    Fix.SET_GUARD: "--guard",
    Fix.SET_K_RANGE: "--k-range",
    Fix.SUBTRACT_CHANNEL_MEANS: "--subtract-channel-means",
    Fix.SET_CARDS: "--cards KEY=VALUE",
    Fix.SET_PATCHES: "--patches",
    Fix.SET_SIGNAL_POWER: "--signal-power",
    Fix.SET_NOISE_POWER: "--noise-power",
    Fix.SET_TRANSFER: "--transfer, from xlim clean --model",
    Fix.DROP_EMPTY: "pool them with --average-over",
    Fix.USE_CURVED_SKY: "--sky curved",
    Fix.USE_WINDOW: "--errors window",
    Fix.USE_SIMULATIONS: "--simulations",
    Fix.USE_JACKKNIFE: "--errors jackknife",
    Fix.USE_BAND_POWERS: "--band-powers",
    Fix.READ_CATALOG: "give it after a cube, as a tracer",
    Fix.NAME_CUBE: "Name one, as FILE:NAME",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and " -" not in message:
            message += ". Quote a number with its unit, as in '4.5 arcmin'"
        self.exit(2, f"xlim: error: {message} (see '{self.prog} --help')\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    args = _parser().parse_args(argv)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    try:
        options = {
            "memory_budget": args.memory_budget,
            "scratch_dir": args.scratch_dir,
            "progress": sys.stderr.isatty(),
        }
        with warnings.catch_warnings(), set_options(**options):
            warnings.showwarning = functools.partial(_say_once, set())
            _COMMANDS[args.command].run(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="xlim",
        description="Spectra and reconstructions of line-intensity maps.",
        epilog="example:\n  xlim demo",
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"xlim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=layout,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        machine = command.add_argument_group("large cubes")
        machine.add_argument(
            "--memory-budget", metavar="SIZE", help="working memory, such as '2 GiB'"
        )
        machine.add_argument("--scratch-dir", metavar="FOLDER", help="where to stage larger cubes")
    return parser


def _say_once(said: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    if str(message) not in said:
        said.add(str(message))
        _say("warning", message)


def _say(kind: str, problem: BaseException | str) -> None:
    if isinstance(problem, OSError) and problem.strerror:
        problem = Advice(problem.strerror, f": '{problem.filename}'" if problem.filename else "")
    print(f"xlim: {kind}:", *reworded(problem, _AS_FLAGS).split(), file=sys.stderr)
