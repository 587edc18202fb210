import pytest

from gpuncc._engines import engine_for
from gpuncc._tasks.tracking import following
from gpuncc._tasks.tracking.paths import trellis


@pytest.fixture(params=["compiled", "portable"])
def either_code(request, monkeypatch):
    """Runs a test with the host's compiled loops, and with those that any other device uses."""
    if request.param == "portable":
        for module in (following, trellis):
            monkeypatch.setattr(module, "engine_for", lambda *a, **_: engine_for(*a, portable=True))
