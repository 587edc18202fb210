"""Kernels give right results whatever Numba lacks, and wherever they can or cannot be cached."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import gpuncc

pytestmark = pytest.mark.slow

# A small kernel stands for all, and says how many times it was emitted.
KERNEL = """
from gpuncc import _jit as jit
from gpuncc._math.quadric import RIDGE
emitted = []
def body(words, argument):
    emitted.append(1)
    return argument * round(1 / RIDGE)
def run():
    import numpy
    print(jit.compile_kernel("probe", body)(numpy.zeros(1, "i8"), 3), len(emitted))
"""
SEARCHES = """
import numpy as np, gpuncc
x = np.random.default_rng(0).random((60, 70), "f4")
for window in (x[5:20, 9:30], x[5:9, 9:30]):
    assert abs(gpuncc.ncc(x, window) - gpuncc.ncc(x, window, method="lewis")).max() < 1e-4
    assert gpuncc.Matcher(window).locate(x).index.tolist() == [5, 9]
field = gpuncc.displacement(x, np.roll(x, 2, 0), window=16, search=3)
assert (field.shift.round() == [2, 0]).all()
assert gpuncc.track([x, x], window, start=(5, 9), max_step=2).position.round().tolist()[1] == [5, 9]
"""


@pytest.fixture
def python(tmp_path):
    """Runs code beside a copy of the package, and gives its output and its warnings."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(gpuncc.__file__).parent, tmp_path / "gpuncc", ignore=ignored)
    (tmp_path / "probe.py").write_text(KERNEL)
    (tmp_path / "temporary").mkdir()

    def run(*code, **settings):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
        settings = kept | {"TMPDIR": str(tmp_path / "temporary"), "PYTHONPATH": ""} | settings
        command = [
            sys.executable,
            "-Walways::RuntimeWarning",
            "-c",
            "\n".join(map(textwrap.dedent, code)),
        ]
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.split(), [s for s in done.stderr.splitlines() if "Warning: " in s]

    return run


PROBE = "import probe; probe.run()"


@pytest.mark.parametrize(
    "removal",
    [
        """
        from numba.core.caching import Cache
        Cache.load_overload = lambda *_: None
        del Cache._load_overload
        """,
        """
        from numba.core.cpu import CPUTargetOptions as Options
        del next(kind for kind in Options.__mro__ if "_nrt" in vars(kind))._nrt
        """,
    ],
    ids=["_load_overload", "_nrt"],
)
def test_without_a_private_name_the_public_route_is_taken(python, removal):
    printed, warnings = python(removal, PROBE, "probe.run()")
    assert printed[::2] == ["300", "300"]
    assert len(warnings) == 1
    assert "lacks internals" in warnings[0]


def test_a_kernel_that_does_not_compile_leaves_the_work_to_the_portable_engine(python):
    breakage = "from llvmlite import ir; del ir.IRBuilder.shuffle_vector"
    _, warnings = python(breakage, SEARCHES)
    assert len(warnings) == 1
    assert "does not compile" in warnings[0]


def test_an_upgrade_under_a_running_process_stores_no_old_code(python):
    upgrade = """
    import pathlib, gpuncc
    file = pathlib.Path("gpuncc/_math/quadric.py")
    file.write_text(file.read_text().replace("RIDGE = 0.01", "RIDGE = 0.1"))
    """
    assert python(upgrade, PROBE) == (["300", "1"], [])
    assert python(PROBE) == (["30", "1"], [])
    assert python(PROBE) == (["30", "0"], [])


@pytest.mark.skipif(sys.platform != "linux", reason="lays out Linux's folders")
def test_with_no_writable_folder_the_users_temporary_one_serves(python, tmp_path):
    # A file where a folder is wanted stops even root from writing there.
    (tmp_path / "gpuncc" / "_jit" / "__pycache__").touch()
    homeless = {"HOME": str(tmp_path / "probe.py" / "home")}
    assert python(PROBE, **homeless) == (["300", "1"], [])
    assert python(PROBE, **homeless) == (["300", "0"], [])

    (folder,) = (tmp_path / "temporary").iterdir()
    folder.chmod(0o777)
    printed, warnings = python(PROBE, "probe.run()", **homeless)
    assert printed == ["300", "1", "300", "2"]
    assert len(warnings) == 1
    assert "NUMBA_CACHE_DIR" in warnings[0]
