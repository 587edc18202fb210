"""NVRTC, from CuPy's own wheel, compiles every kernel for every generation of GPU."""

import re

import pytest

from gpuncc._engines.cuda.kernels import CudaVariant, compiler_options, source
from tests.requirements import require_cupy


def test_no_generic_lambda():
    """NVRTC 13 takes them, but NVRTC 12 does not."""
    assert not re.findall(r"\]\([^)]*\bauto\b", source())


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_no_warning_and_no_spill(precision, is_complex, architecture):
    nvrtc = require_cupy().cuda.nvrtc
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip(f"NVRTC {nvrtc.getVersion()} does not know sm_{architecture}")
    # CuPy adds the first of these to every compilation.
    extra = ("-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.createProgram(source(), "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(
            program, (*compiler_options(CudaVariant(precision, is_complex)), *extra)
        )
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    else:
        log = nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
    compiled = re.findall(r"Compiling entry function '(\w+)'", log)
    assert sorted(compiled) == sorted(re.findall(r"\nKERNEL (\w+)", source()))
    assert "warning" not in log
    frames = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log
    )
    assert len(frames) >= len(compiled)
    assert set(frames) == {("0", "0", "0")}, log
