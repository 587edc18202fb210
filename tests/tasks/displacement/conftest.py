from functools import partial

import pytest

import gpuncc
from gpuncc._tasks.displacement import route


@pytest.fixture(params=["auto lattice", "auto each", "luo lattice", "auto pairs"])
def displacement(request, monkeypatch):
    """`gpuncc.displacement`, held to one method and one way of matching whatever it costs."""
    method, way = request.param.split()
    monkeypatch.setattr(route, "quickest", lambda _: way)
    return partial(gpuncc.displacement, method=method)
