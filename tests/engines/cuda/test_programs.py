"""What every operation's kernels must pass. The first variant is quick, and the rest are slow."""

import os
import re
import subprocess
import sys
from importlib import resources
from pathlib import Path

import pytest

from gpuncc._backend import Place
from gpuncc._engines import cuda
from tests.engines.cuda.programs import PROGRAMS, kernel_names, label
from tests.requirements import missing, require_cupy

# The most shared memory that every GPU gives a block. At most 48 KiB of it may be static.
MOST_SHARED_BYTES = 2**16
SLOW = pytest.mark.slow
VARIANTS = [
    pytest.param(program, variant, id=label(program, variant), marks=[SLOW] * (i > 0))
    for program in PROGRAMS.values()
    for i, variant in enumerate(program.variants)
]
EACH = pytest.mark.parametrize("program", PROGRAMS.values(), ids=list(PROGRAMS))


def test_every_file_belongs_to_a_program():
    folder = Path(str(resources.files(cuda)))
    files = {path.relative_to(folder).as_posix() for path in folder.rglob("*.cu")}
    text = "".join(program.source() for program in PROGRAMS.values())
    assert set(re.findall(r'#line 1 "(.*)"', text)) == files


@EACH
def test_no_generic_lambda(program):
    """NVRTC 13 takes them, but NVRTC 12 does not."""
    assert not re.findall(r"\]\([^)]*\bauto\b", program.source())


@pytest.mark.parametrize(
    "architecture", [75, *(pytest.param(a, marks=SLOW) for a in (80, 90, 120))]
)
@pytest.mark.parametrize(("program", "variant"), VARIANTS)
def test_nvrtc_gives_no_warning_and_no_spill(program, variant, architecture):
    nvrtc = require_cupy().cuda.nvrtc
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip(f"NVRTC {nvrtc.getVersion()} does not know sm_{architecture}")
    # CuPy adds the first of these to every compilation.
    extra = ("-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v")
    handle = nvrtc.createProgram(program.source(), "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(handle, (*program.options(variant), *extra))
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(handle))
    else:
        log = nvrtc.getProgramLog(handle)
    finally:
        nvrtc.destroyProgram(handle)
    compiled = set(re.findall(r"Compiling entry function '(\w+)'", log))
    assert set() < compiled <= kernel_names(program)
    assert "warning" not in log, log
    frames = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log
    )
    assert len(frames) >= len(compiled)
    assert set(frames) == {("0", "0", "0")}, log
    # The stand-in adds the dynamic share, at each launch.
    assert all(int(n) <= MOST_SHARED_BYTES * 3 // 4 for n in re.findall(r"(\d+) bytes smem", log))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("program", "variant"), VARIANTS)
def test_the_trial_passes_in_both_thread_orders(cupy, machine, program, variant, reverse):
    machine.reverse_threads, machine.shared_bytes = reverse, MOST_SHARED_BYTES
    program.trial(Place.of(cupy.empty(1)), program.untried(variant))
    assert machine.names("kernel")


@SLOW
@EACH
@pytest.mark.usefixtures("machine")
def test_sanitizers_find_every_kernel_clean_and_catch_a_planted_overrun(program):
    # The sanitizer must find C++'s own library already loaded.
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isabs, libraries)):
        missing("g++ has no AddressSanitizer")
    settings = {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0:malloc_context_size=0",
    }
    run = subprocess.run(
        [sys.executable, "-m", "tests.engines.cuda.sanitized", program.name],
        cwd=Path(__file__).parents[3],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == ["clean", "after", *sorted(kernel_names(program))], run.stderr
    assert re.search(r"heap-buffer-overflow.*\nWRITE of size 4.*\n.*overrun", run.stderr), (
        run.stderr
    )
