"""From a command line to its arguments."""

import argparse
import difflib
import os
import pkgutil
import re
from importlib import import_module
from typing import Any, NoReturn

from gpuncc import __version__
from gpuncc._cli import flags

# Arguments that hold several numbers, which people also type with spaces between.
_LISTS = (
    "--roi",
    "--window",
    "--search",
    "--step",
    "--spacing",
    "--start",
    "--max-step",
    "--min-distance",
    "--max-shift",
    "--highpass",
    "--guess",
    "--angles",
    "--scales",
)
_LIST_PART = re.compile(r"([\[(]?([a-z]+=)?-?[\d:][-+:\d]*+(\.\d++)?[\])]?,?)+")
# What argparse would take for a flag, as in --frames -10:.
_NEGATIVE = re.compile(r"-\.?\d.*[:,].*")


class UsageError(ValueError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working when a flag is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: list[str]) -> argparse.Namespace:
    top = _Parser(
        prog="gpuncc", description="Find and follow templates by normalized cross-correlation."
    )
    top.add_argument("--version", action="version", version=f"gpuncc {__version__}")
    chooser = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    # A command is there if it has flags, and its code is the module of the same name beside this.
    for _, name, _ in pkgutil.iter_modules(flags.__path__):
        if name != "common":
            own = import_module(f"{flags.__name__}.{name}")
            commands[name] = chooser.add_parser(
                name,
                help=own.SUMMARY,
                description=f"{own.SUMMARY[0].upper()}{own.SUMMARY[1:]}.\n{own.NOTES}",
                epilog=own.EXAMPLES and f"examples:\n{own.EXAMPLES}",
            )
            own.add_flags(commands[name])
    if not argv or argv[0] not in commands:
        return top.parse_args(argv or ["--help"])
    # Only a command's own parser takes files on both sides of a flag.
    command = commands[argv[0]]
    args, unknown = command.parse_known_intermixed_args(_joined(argv[1:]))
    if unknown:
        known = re.findall(r"--[a-z-]+", command.format_help())
        close = difflib.get_close_matches(unknown[0].partition("=")[0], known, n=1)
        hint = f"; did you mean {close[0]}?" if close else ""
        command.error(f"unknown argument {unknown[0]}{hint}")
    args.command = argv[0]
    return args


def _joined(argv: list[str]) -> list[str]:
    """`--roi 1:5 2:9` and `--roi -9:,2:9` in the one form that argparse takes: `--roi=...`."""
    joined: list[str] = []
    for word in argv:
        flag, equals, value = (joined[-1] if joined else "").partition("=")
        if flag in _LISTS and _LIST_PART.fullmatch(word) and not (equals and os.path.exists(word)):
            joined[-1] = f"{flag}={value}{' ' * bool(equals)}{word}"
        elif flag.startswith("--") and flag != "--" and not equals and _NEGATIVE.fullmatch(word):
            joined[-1] = f"{flag}={word}"
        else:
            joined.append(word)
    return joined
