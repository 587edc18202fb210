"""An editor can offer and check every option."""

import inspect
from dataclasses import fields
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

import gpuncc
from gpuncc._engines.interface.options import Options

CALLS = ["Matcher", "PoseMatcher", "Tracker", "displacement", "ncc", "stabilize", "track"]


def keywords(name):
    call = getattr(gpuncc, name)
    hints = get_type_hints(call.__init__ if inspect.isclass(call) else call)
    (typed,) = get_args(hints.pop("options"))
    return hints | get_type_hints(typed)


@pytest.mark.parametrize("name", CALLS)
def test_choices_are_literals(name):
    assert {get_origin(keywords(name)[key]) for key in ("method", "nan_policy")} == {Literal}


@pytest.mark.parametrize("name", ["Matcher", "Tracker", "ncc", "track"])
def test_no_option_is_hidden(name):
    assert {field.name for field in fields(Options)} | {"mask"} <= set(keywords(name))
