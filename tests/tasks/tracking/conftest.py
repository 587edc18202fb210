import pytest

from gpuncc._tasks.tracking.paths import blocks, trellis


@pytest.fixture(params=["compiled", "portable"])
def either_code(request, monkeypatch):
    """Runs a test with the host's compiled loops, and with those that any other device uses."""
    if request.param == "portable":
        for module in (blocks, trellis):
            monkeypatch.setattr(module, "is_compiled", lambda place: False)
