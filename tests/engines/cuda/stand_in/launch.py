"""The stand-in's kernels and transforms: the package's CUDA text through g++, and SciPy's FFT."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from math import prod
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.fft

from gpuncc._engines.cuda.kernels import struct_layout
from tests.engines.cuda.stand_in import ptx
from tests.engines.cuda.stand_in.arrays import ndarray
from tests.engines.cuda.stand_in.hardware import GARBAGE, DeviceFault, Memory, machine

_HEADER = Path(__file__).with_name("device.h")
_SANITIZERS = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
_MOST_BLOCKS = (2**31 - 1, 65535, 65535)


def _passed_structs(code):
    """The layouts that Python gives the structs which kernels take by value."""
    parameters = " ".join(re.findall(r"\nKERNEL \w+(\([^)]*\))", code))
    names = set(re.findall(r"[(,]\s*(\w+) \w+", parameters))
    return {
        name: struct_layout(code, name) for name in sorted(names) if f"\nstruct {name} " in code
    }


def _for_host(code):
    """The text with each kernel exported, and each struct held to Python's layout."""
    lines = []
    if "struct alignas(PARTS * sizeof(T)) Value" in code:
        lines += [
            'NAMED(Value<float>, PARTS == 1 ? "float32" : "complex64")',
            'NAMED(Value<double>, PARTS == 1 ? "float64" : "complex128")',
            'NAMED(Complex, sizeof(Real) == 4 ? "complex64" : "complex128")',
        ]
    for name, layout in _passed_structs(code).items():
        lines += [f'NAMED({name}, "{name}") static_assert(sizeof({name}) == {layout.itemsize});']
        for field, (_, offset) in layout.fields.items():
            lines += [f"static_assert(offsetof({name}, {field}) == {offset});"]
    for name in sorted(set(re.findall(r"\nKERNEL (\w+)", code))):
        lines += [f"#ifdef HAS_{name}\nEXPORT({name})\n#endif"]
    code = re.sub(r"\n(?=KERNEL (\w+))", r"\n#define HAS_\1\n", code)
    code = re.sub(r"extern __shared__ \w+ (\w+)\[\]", r"void* \1 = stand_in::dynamic", code)
    code = re.sub(r"__shared__ ([^;]+);", _counted, code)
    return "\n".join([_HEADER.read_text(), code, *lines])


def _counted(match):
    """A static shared declaration, whose bytes count against a launch that reaches it."""
    count = "{ struct Held { %s; }; static int seen; stand_in::hold(seen, sizeof(Held)); }"
    return f"static {match[1]}; {count % match[1]}"


@cache
def _library(code, options):
    return _built(_for_host(code), options)


@cache
def _counting_library(code, options, kernel):
    text = _HEADER.read_text() + ptx.translated(ptx.compiled(code, options), kernel)
    return _built(text, ("--std=c++17", "-fwrapv", "-fno-strict-aliasing", "-w"))


def _built(text, options):
    """Built once for each text, and kept in the temporary folder for other test processes."""
    sanitized = "libasan" in os.environ.get("LD_PRELOAD", "")
    flags = [*options, "-shared", "-fPIC", "-fvisibility-inlines-hidden", "-fno-gnu-unique"]
    flags += ["-Wl,-Bsymbolic", *(("-O0", "-g1", *_SANITIZERS) if sanitized else ("-O1",))]
    folder = Path(tempfile.gettempdir(), f"gpuncc-stand-in-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    path = folder / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()}.so"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}")
        command = ["g++", "-xc++", *flags, "-o", draft, "-"]
        environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
        built = subprocess.run(command, input=text, text=True, capture_output=True, env=environment)
        if built.returncode:
            from cupy.cuda.compiler import CompileException

            raise CompileException(built.stderr, text, "kernels.cu", options)
        draft.replace(path)
    # PyDLL keeps the interpreter's lock, so Python's threads take turns at the fibers.
    return ctypes.PyDLL(str(path))


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._source = (code, options)

    def get_function(self, name):
        return RawKernel(self._source, name)


class RawKernel:
    # The static share is known only as a launch reaches it, and is added to the dynamic one there.
    shared_size_bytes, max_dynamic_shared_size_bytes = 0, 48 * 2**10

    def __init__(self, source, name):
        library = _library(*source)
        self._source, self._structs = source, _passed_structs(source[0])
        self.name, self._launch = name, library[f"launch_{name}"]
        signature = library[f"signature_{name}"]
        signature.restype = self._launch.restype = ctypes.c_char_p
        self._parameters = signature().decode().split()

    def __call__(self, grid, block, args, **kwargs):
        shared_mem = kwargs.pop("shared_mem", 0)
        if not all(1 <= count <= most for count, most in zip(grid, _MOST_BLOCKS, strict=False)):
            raise DeviceFault(f"{self.name}: the grid {grid} is past its limit")
        if prod(grid[1:] + block[1:]) != 1 or block[0] % 32 or not 0 < block[0] <= 1024 or kwargs:
            raise DeviceFault(f"{self.name}: the kernels are not written for {grid} x {block}")
        if shared_mem > min(self.max_dynamic_shared_size_bytes, machine().shared_bytes):
            raise DeviceFault(f"{self.name} may not have {shared_mem} bytes of shared memory")
        if len(args) != len(self._parameters):
            raise DeviceFault(f"{self.name} takes {len(self._parameters)} arguments")
        uses = {"reads": [], "writes": []}
        values = [self._pack(*pair, uses) for pair in zip(args, self._parameters, strict=True)]
        machine().enqueue("kernel", self.name, **uses)
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        launch, counts = self._launch, machine().counts
        if counts is not None:
            counting = _counting_library(*self._source, self.name)
            launch, counting.launch.restype = counting.launch, ctypes.c_char_p
        with machine().arithmetic():
            fault = launch(
                grid[0],
                block[0],
                pointers,
                machine().reverse_threads,
                shared_mem,
                machine().shared_bytes,
            )
        if fault:
            raise DeviceFault(f"{self.name}: {fault.decode()}")
        if counts is not None:
            counting.counts(figures := (ctypes.c_uint64 * 3)())
            counts.append((self.name, *figures))

    def _pack(self, argument, parameter, uses):
        use, _, wanted = parameter.rpartition(":")
        if use and argument is None:
            return np.zeros(1, np.uintp)
        if isinstance(argument, ndarray):
            if not use or wanted not in ("any", argument.dtype.name):
                raise DeviceFault(f"{self.name} takes {parameter}, not a {argument.dtype} array")
            if not argument.flags.c_contiguous:
                raise DeviceFault(f"{self.name} is given an array that is not contiguous")
            uses[use].append(argument.memory)
            return np.array([argument.data.ptr], np.uintp)
        # As in CuPy, Python's int and float have 64 bits.
        value = np.asarray(argument)
        if use or value.size != 1 or value.dtype != np.dtype(self._structs.get(wanted, wanted)):
            raise DeviceFault(f"{self.name} takes {parameter}, not a host {value.dtype}")
        return value


class PlanNd:
    """Computes in the arrays' own precision, as cuFFT does."""

    def __init__(
        self,
        shape,
        inembed,
        istride,
        idist,
        onembed,
        ostride,
        odist,
        fft_type,
        batch,
        order,
        last_axis,
        last_size,
    ):
        from cupy.cuda import cufft

        self._dtypes = {
            cufft.CUFFT_R2C: "fF",
            cufft.CUFFT_C2R: "Ff",
            cufft.CUFFT_C2C: "FF",
            cufft.CUFFT_D2Z: "dD",
            cufft.CUFFT_Z2D: "Dd",
            cufft.CUFFT_Z2Z: "DD",
        }[fft_type]
        half = shape if self._dtypes.isupper() else (*shape[:-1], shape[-1] // 2 + 1)
        dense = [half if char.isupper() else shape for char in self._dtypes]
        layouts = ((inembed, istride, idist), (onembed, ostride, odist))
        if list(layouts) != [(dims, 1, prod(dims)) for dims in dense] or not 1 <= len(shape) <= 3:
            raise DeviceFault(f"a plan of shape {shape} is given the layouts {layouts}")
        self._shape, self._arrays = shape, [(batch, *dims) for dims in dense]
        scratch = batch * prod(half) * np.dtype(self._dtypes[0].upper()).itemsize
        self.work_area = SimpleNamespace(mem=Memory(scratch))
        machine().plans += 1

    def fft(self, a, out, direction):
        from cupy.cuda import cufft

        for array, char, shape in zip((a, out), self._dtypes, self._arrays, strict=True):
            if array.dtype.char != char or not array.flags.c_contiguous:
                raise DeviceFault("a plan is given an array of another dtype, or with strides")
            if array.size != prod(shape):
                raise DeviceFault(f"a plan for a batch of {shape} is given {array.shape}")
        spoils_input = self._dtypes[1].islower()
        writes = [out.memory, self.work_area.mem, *[a.memory] * spoils_input]
        machine().enqueue("fft", "cufft", [a.memory], writes)
        if machine().counts is not None:
            # Taken as one pass for each axis. Its instructions are cuFFT's secret.
            passes = len(self._shape) * (a.nbytes + out.nbytes)
            machine().counts.append(("cufft", 0, 0, passes))
        if spoils_input:
            function, norm = scipy.fft.irfftn, "forward"
        elif self._dtypes[0].islower():
            function, norm = scipy.fft.rfftn, "backward"
        else:
            inverse = direction == cufft.CUFFT_INVERSE
            function, norm = (scipy.fft.ifftn, "forward") if inverse else (scipy.fft.fftn, None)
        with machine().arithmetic():
            result = function(a.host.reshape(self._arrays[0]), self._shape, norm=norm)
        out.host[...] = result.reshape(out.shape)
        if spoils_input:
            a.host.view(np.uint8)[...] = GARBAGE
