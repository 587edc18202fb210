import numpy as np
import pytest

from benchmarks import datasets
from gpuncc._match import oneshot
from tests.cases import METHODS

QUICK_SEEDS = 3


@pytest.fixture(autouse=True)
def no_spare_searches():
    """One that an earlier test left would not see what this one patches."""
    oneshot._spares.clear()


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(2018)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data with known answers, which is not part of the repository."""
    folder = datasets.real_data()
    if folder is None:
        pytest.skip("no real data in ../shared/data; set GPUNCC_TEST_DATA to its folder")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A sweep over `seed` runs its first few seeds among the quick tests, and the rest as slow."""
    seen = {}
    for item in items:
        if "seed" in (given := getattr(getattr(item, "callspec", None), "params", {})):
            seeds = seen.setdefault(item.function, {})
            if seeds.setdefault(given["seed"], len(seeds)) >= QUICK_SEEDS:
                item.add_marker(pytest.mark.slow)
