"""The first use of a device checks the kernels, and falls back if they fail."""

import pytest

import gpuncc
from gpuncc._engines.cuda import kernels, program
from tests.cases import noise
from tests.engines.cuda.programs import PROGRAMS, kernel_names
from tests.oracle import assert_keeps_promise, oracle


@pytest.fixture
def case(machine, monkeypatch, rng):
    """Frames, a template and their scores, for a device that has had no trial yet."""
    monkeypatch.setattr(program, "_proven", {})
    frames, template = noise(rng, (2, 60)), noise(rng, 7)
    return frames, template, oracle(frames, template)


def falls_back_once(cupy, machine, case, cause):
    frames, template, expected = case
    with pytest.warns(RuntimeWarning, match=f"(?s)cuda:0.*portable.*{cause}") as caught:
        scores = gpuncc.ncc(cupy.asarray(frames), template)
    assert [warning.filename for warning in caught] == [__file__]
    assert_keeps_promise(scores.get(), expected)
    machine.launches.clear()
    assert_keeps_promise(gpuncc.ncc(cupy.asarray(frames), template, dtype="f8").get(), expected)
    assert machine.names("array")
    assert not machine.names("kernel")


def test_the_trial_launches_every_kernel_once_for_each_device(cupy, machine, case):
    frames, template, _ = case
    every = kernel_names(PROGRAMS["scores"])
    for device, tried in ((0, True), (0, False), (1, True)):
        machine.launches.clear()
        with cupy.cuda.Device(device):
            for mask in (None, template > 0):
                gpuncc.ncc(cupy.asarray(frames), template, mask=mask)
        assert (set(machine.names("kernel")) == every) is tried


def test_kernels_that_do_not_compile(cupy, machine, monkeypatch, case):
    text = '#include "absent.h"\n' + PROGRAMS["scores"].source()
    monkeypatch.setattr(program.Program, "source", lambda self: text)
    falls_back_once(cupy, machine, case, "CompileException.*absent.h")


@pytest.mark.parametrize(
    ("kernel", "output"),
    [
        ("direct", 5),
        ("score_tiles", 14),
        ("multiply", 4),
        ("normalise", 7),
        ("normalise_deep", 7),
        ("rescore", 15),
        ("repair", 4),
        ("fit_peaks", 5),
        ("surround", 4),
    ],
)
def test_a_kernel_that_is_slightly_wrong(cupy, machine, monkeypatch, case, kernel, output):
    launch = kernels.Kernels.blocks

    def faulty(self, name, count, *arguments, **keywords):
        before = arguments[output].host.copy() if name == kernel else None
        launch(self, name, count, *arguments, **keywords)
        if name == kernel:
            after = arguments[output].host
            after[after != before] *= 1.005

    monkeypatch.setattr(kernels.Kernels, "blocks", faulty)
    falls_back_once(cupy, machine, case, "differ from the portable engine's")


def test_a_full_device_is_no_verdict_on_the_kernels(cupy, machine, case):
    frames, template, expected = case
    machine.hidden_limit = 5000
    with pytest.raises(MemoryError):
        gpuncc.ncc(cupy.asarray(frames), template)
    machine.hidden_limit = None
    assert_keeps_promise(gpuncc.ncc(cupy.asarray(frames), template).get(), expected)
    assert "score_tiles" in machine.names()[-3:]
