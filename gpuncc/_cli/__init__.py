"""The ``gpuncc`` command."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from gpuncc._cli.parser import UsageError, parse

__all__ = ["main"]

# What a shell reports for a process that SIGINT or SIGPIPE ended: 128 plus the signal's number.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        with warnings.catch_warnings(), _without_log_lines():
            _show_warnings_in_one_line()
            status = _run(sys.argv[1:] if argv is None else list(argv))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _PIPE_CLOSED
    except OSError as error:
        name = "" if error.filename is None else f"{error.filename}: "
        _say(f"error: {name}{error.strerror or error}")
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return 1
    except (ValueError, TypeError, MemoryError, ImportError, RuntimeError) as error:
        _say(f"error: {str(error) or type(error).__name__}")
        return 2 if isinstance(error, UsageError) else 1


def _run(argv: list[str]) -> int:
    try:
        args = parse(argv)
    except SystemExit as done:
        # argparse leaves this way after --help and --version.
        return int(done.code or 0)
    import_module(f"gpuncc._cli.{args.command}").run(args)
    return 0


def _say(message: str) -> None:
    print("gpuncc:", *message.splitlines(), file=sys.stderr)


def _drop_output() -> None:
    """Python flushes stdout as it exits, which would fail again, and loudly."""
    null = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, sys.stdout.fileno())
    os.close(null)


@contextmanager
def _without_log_lines() -> Iterator[None]:
    """Python prints what libraries log, unless some handler takes it."""
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


def _show_warnings_in_one_line() -> None:
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"warning: {message}")

    warnings.showwarning = show
    for category in (RuntimeWarning, UserWarning):
        warnings.simplefilter("always", category)
