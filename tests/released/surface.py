"""The public surface as plain data. `python -m tests.released.surface` prints a new snapshot."""

import dataclasses
import inspect
import json
import sys
from argparse import ArgumentParser
from contextlib import redirect_stdout
from unittest import mock

import gpuncc
from gpuncc._cli import main


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def callables():
    found = {}
    for module in (gpuncc, gpuncc.compat, gpuncc.plot):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if callable(item):
                found[path] = parameters(item)
            if inspect.isclass(item):
                methods = inspect.getmembers(item, inspect.isfunction)
                found |= {f"{path}.{n}": parameters(m) for n, m in methods if n[0] != "_"}
    return found


def flags(command):
    """What each flag of a command takes."""
    parsers = []
    with (
        mock.patch.object(ArgumentParser, "print_help", lambda self: parsers.append(self)),
        redirect_stdout(sys.stderr),
    ):
        main([command, "--help"])
    return {
        flag: {
            "values": action.nargs,
            "default": repr(action.default),
            "choices": action.choices and list(action.choices),
            "required": action.required,
        }
        for action in parsers[0]._actions
        for flag in action.option_strings or ["files"]
    }


def surface(commands):
    modules = (gpuncc, gpuncc.compat, gpuncc.plot)
    items = {name: getattr(gpuncc, name) for name in gpuncc.__all__}
    return {
        "names": [f"{module.__name__}.{name}" for module in modules for name in module.__all__],
        "callables": callables(),
        "records": {
            name: [field.name for field in dataclasses.fields(item)]
            for name, item in items.items()
            if dataclasses.is_dataclass(item)
        },
        "flags": {command: flags(command) for command in commands},
    }


if __name__ == "__main__":
    # One line for each entry, so that a change reads well in a diff.
    parts = []
    for title, part in surface(sys.argv[1:]).items():
        if title == "flags":
            part = {f"{c} {flag}": facts for c in part for flag, facts in part[c].items()}
        rows = [json.dumps({k: part[k]} if isinstance(part, dict) else [k])[1:-1] for k in part]
        opening, closing = "{}" if isinstance(part, dict) else "[]"
        parts.append(f'"{title}": {opening}\n  ' + ",\n  ".join(rows) + f"\n{closing}")
    print("{\n" + ",\n".join(parts) + "\n}")
