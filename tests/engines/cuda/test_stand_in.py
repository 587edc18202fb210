"""The stand-in has CuPy's names and signatures, and a planted bug of each kind fails on it."""

import inspect
import operator
import pkgutil
import re

import numpy as np
import pytest

import gpuncc
from gpuncc._backend import Place, relay
from gpuncc._engines.cuda import kernels, program
from gpuncc._engines.cuda.scores import PROGRAM, scorer, transforms
from tests.cases import noise
from tests.engines.cuda import stand_in
from tests.engines.cuda.fixtures import forced
from tests.engines.cuda.stand_in import DeviceFault
from tests.requirements import require_cupy

INDIRECT = {
    "cupy.RawKernel": stand_in.launch.RawKernel,
    "cupy.cuda.MemoryPool": stand_in.hardware.MemoryPool,
}
HAND_MADE = INDIRECT | {
    f"{module}.{name}": made
    for module, members in stand_in.HAND_MADE.items()
    for name, made in members.items()
}


def parameters(function):
    """Cython's functions have their signature in their docstring's first line."""
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        names = None
    if names is None or "args" in names[:2]:
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__ or "")
        if listed:
            items = re.sub(r"\(.*?\)", "", listed[1]).split(",")
            names = [item.partition("=")[0].split()[-1] for item in items if item.strip()]
    return [name.strip("*") for name in names if name not in ("self", "*")]


def assert_takes_the_same(made, real):
    """What is passed by position comes in CuPy's order, and every keyword is one of CuPy's."""
    own = [p for p in inspect.signature(made).parameters.values() if p.name != "self"]
    if not any(p.kind is p.VAR_POSITIONAL for p in own):
        by_position = [p.name for p in own if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert parameters(real)[: len(by_position)] == by_position
        assert {p.name for p in own} <= set(parameters(real))


@pytest.mark.parametrize("name", HAND_MADE)
def test_names_and_signatures_are_cupys(name):
    require_cupy()
    made, real = HAND_MADE[name], pkgutil.resolve_name(name)
    # The package constructs none of these three.
    if name not in (*INDIRECT, "cupy.ndarray"):
        assert_takes_the_same(made, real)
    for member, value in vars(made).items() if isinstance(made, type) else ():
        if not member.startswith("_") or member in ("__call__", "__dlpack__", "__enter__"):
            assert hasattr(real, member), member
            if inspect.isfunction(value):
                assert_takes_the_same(value, getattr(real, member))


def test_attributes_of_instances_are_cupys():
    cupy = require_cupy()
    assert hasattr(cupy.cuda.cufft.PlanNd, "work_area")
    assert hasattr(cupy.cuda.MemoryPointer, "mem")
    assert hasattr(cupy.cuda.BaseMemory, "size")
    assert cupy.cuda.Device(1).id == 1
    assert len({cupy.cuda.Stream.null, cupy.cuda.Stream(null=True), cupy.cuda.Stream.ptds}) == 2


def test_functions_are_held_to_cupys_signatures(cupy, machine):
    with pytest.raises(TypeError, match="where"):
        cupy.mean(cupy.zeros(3), where=True)
    with pytest.raises(TypeError, match="Unsupported type"):
        cupy.zeros(3) + np.zeros(3)
    assert not hasattr(cupy, "busday_count")


@pytest.mark.parametrize("name", ["matmul", "tensordot", "einsum", "linalg.pinv", "linalg.solve"])
def test_what_needs_a_library_beyond_the_extras_is_refused(cupy, machine, name):
    square = cupy.eye(2)
    with pytest.raises(ImportError, match="cuBLAS"):
        operator.attrgetter(name)(cupy)(square, square)
    with pytest.raises(ImportError, match="cuBLAS"):
        square @ square


def test_no_allowed_function_names_such_a_library():
    cupy = require_cupy()
    functions = [getattr(cupy, name, None) for name in stand_in.allowed.ALLOWED["cupy"]]
    texts = [inspect.getsource(f) for f in functions if inspect.isfunction(f)]
    assert len(texts) > 80
    beyond = r"cublas|cusolver|cusparse|curand|linalg\.|matmul\(|dot\(| @ "
    assert not re.findall(beyond, re.sub(r'(?s)""".*?"""', "", "".join(texts)))


def test_dtypes_are_cupys(cupy, machine):
    with pytest.raises(ValueError, match="Unsupported dtype"):
        cupy.asarray(np.array(["text"]))
    # NumPy has both of these.
    with pytest.raises(TypeError, match="Wrong type"):
        cupy.logical_and(cupy.zeros(2, "c8"), 1j)
    with pytest.raises(TypeError, match="Wrong arguments"):
        cupy.sqrt(cupy.zeros(2), where=True)


@pytest.fixture
def run(cupy, machine, monkeypatch, rng):
    """Runs the transform path on a number of frames. It has passed once before a bug is planted."""
    monkeypatch.setattr(scorer, "choose_path", forced("transforms"))
    matcher = gpuncc.Matcher(noise(rng, (18, 18)))

    def run(count=3):
        return matcher.scores(cupy.asarray(noise(rng, (count, 24, 40))))

    run()
    return run


def plant(monkeypatch, kernel, change):
    launch = kernels.Kernels.blocks

    def planted(self, name, *arguments, **keywords):
        arguments = list(arguments)
        if name == kernel:
            change(arguments)
        launch(self, name, *arguments, **keywords)

    monkeypatch.setattr(kernels.Kernels, "blocks", planted)


@pytest.mark.parametrize(
    ("kernel", "position", "change", "fault"),
    [
        ("multiply", 2, int, "takes int32, not a host int64"),
        ("repair", 8, float, "takes uint32, not a host float64"),
        ("stage", 5, lambda scales: scales.astype("f4"), "takes reads:float64, not a float32"),
        ("stage", 4, lambda centres: centres.get(), "takes reads:int64, not a host"),
        ("stage", 3, lambda format: np.zeros(1, "i4, i4"), "takes Format"),
        ("find_ranges", 2, lambda frames: frames[..., ::-1], "not contiguous"),
        ("find_ranges", 0, lambda blocks: 2**31, "past its limit"),
        ("find_ranges", 0, lambda blocks: 0, "past its limit"),
    ],
)
def test_a_planted_bad_launch(run, monkeypatch, kernel, position, change, fault):
    plant(monkeypatch, kernel, lambda given: given.insert(position, change(given.pop(position))))
    with pytest.raises(DeviceFault, match=fault):
        run()


def test_a_planted_second_grid_axis_past_its_limit(run, monkeypatch):
    def sideways(self, name, count, *arguments):
        self._kernel(name)((1, 65536), (256,), arguments)

    monkeypatch.setattr(kernels.Kernels, "blocks", sideways)
    with pytest.raises(DeviceFault, match="past its limit"):
        run()


def test_a_planted_plan_of_another_batch_count(run, monkeypatch):
    plans, make = {}, transforms.FftPlan
    monkeypatch.setattr(transforms, "FftPlan", lambda a, b: plans.setdefault(a.dtype, make(a, b)))
    run(4)
    with pytest.raises(DeviceFault, match="a plan for a batch of"):
        run(2)


def test_a_planted_plan_shared_between_streams(cupy, run, monkeypatch):
    monkeypatch.setattr(Place, "lane", lambda place: 0)
    run()
    with cupy.cuda.Stream(), pytest.raises(DeviceFault, match="races with another stream"):
        run()


def test_a_planted_missing_wait_between_streams(machine, monkeypatch, rng):
    monkeypatch.setattr(stand_in.hardware.Stream, "wait_event", lambda self, event: None)
    with pytest.raises(DeviceFault, match="races with another stream"):
        gpuncc.ncc(noise(rng, 50), noise(rng, 5), device="cuda")


def test_a_planted_early_release_of_a_chunks_buffers(machine, monkeypatch, rng):
    flight = relay.Transfer
    monkeypatch.setattr(relay, "Transfer", lambda results, done, buffers: flight(results, done))
    with pytest.raises(DeviceFault, match="freed during its upload"):
        gpuncc.ncc(noise(rng, 50), noise(rng, 5), device="cuda")
    assert machine.late_faults.pop() == "memory was freed while another stream used it"
    machine.late_faults.clear()


@pytest.mark.slow
@pytest.mark.parametrize("reverse", [False, True])
def test_a_planted_missing_barrier(cupy, machine, monkeypatch, rng, reverse):
    text = PROGRAM.source().replace("return __syncthreads_or(has_tiny);", "return has_tiny;")
    monkeypatch.setattr(program.Program, "source", lambda self: text)
    monkeypatch.setattr(program, "_proven", {})
    machine.reverse_threads = reverse
    with pytest.warns(RuntimeWarning, match="scores by DirectPath differ"):
        gpuncc.ncc(cupy.asarray(noise(rng, 50)), noise(rng, 5))
