"""Run by test_programs.py with a program's name, in a process that has AddressSanitizer loaded.

It runs the program's trials, and the hard inputs that a test module of this folder lists for it:
``SANITIZED = {name: function}``, where ``function(cupy, machine)`` makes the calls.
"""

import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np

from gpuncc._backend import Place
from tests.engines.cuda.programs import PROGRAMS, kernel_names
from tests.engines.cuda.stand_in import installed

OVERRUN = """
#define KERNEL extern "C" __global__ void
KERNEL overrun(float* values) { values[threadIdx.x] = 0; }
"""


def main(name):
    program = PROGRAMS[name]
    files = [p for p in Path(__file__).parent.glob("test_*.py") if "\nSANITIZED" in p.read_text()]
    listed = [import_module(f"{__package__}.{path.stem}").SANITIZED for path in files]
    warnings.simplefilter("error")
    with installed() as machine:
        import cupy

        for i, variant in enumerate(program.variants):
            machine.reverse_threads = i % 2 == 1
            program.on(Place.of(cupy.empty(1)), variant)
        for functions in listed:
            if name in functions:
                functions[name](cupy, machine)
        launched = kernel_names(program).intersection(machine.names("kernel"))
        print("clean after", *sorted(launched), flush=True)
        overrun = cupy.RawModule(code=OVERRUN).get_function("overrun")
        overrun((1,), (32,), (cupy.asarray(np.zeros(600, np.float32))[-31:],))


if __name__ == "__main__":
    main(sys.argv[1])
