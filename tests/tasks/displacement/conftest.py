import warnings
from functools import partial

import pytest

import gpuncc
from gpuncc._tasks.displacement import route
from tests.engines.cuda.fixtures import cupy, machine  # noqa: F401


@pytest.fixture(params=["auto lattice", "auto each", "luo lattice", "auto pairs"])
def displacement(request, monkeypatch):
    """`gpuncc.displacement`, held to one method and one way of matching whatever it costs."""
    method, way = request.param.split()
    monkeypatch.setattr(route, "quickest", lambda _: way)
    return partial(gpuncc.displacement, method=method)


@pytest.fixture
def any_answer():
    """For frames made to break the scores, on which a field may well have no valid shift."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(on the edge of search|no shift is)")
        yield
