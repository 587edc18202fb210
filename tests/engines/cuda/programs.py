"""Every operation's CUDA program, found by importing the engine's modules."""

import pkgutil
import re
from importlib import import_module

from gpuncc._engines import cuda
from gpuncc._engines.cuda.program import Program

_MODULES = [
    import_module(module.name)
    for module in pkgutil.walk_packages(cuda.__path__, f"{cuda.__name__}.")
]
PROGRAMS = {
    value.name: value
    for module in _MODULES
    for value in vars(module).values()
    if isinstance(value, Program)
}


def label(program, variant):
    dtype = variant.value.name
    return "-".join(
        [program.name.replace(" ", "_"), dtype, *(f"{n}{v}" for n, v in variant.macros)]
    )


def kernel_names(program):
    return set(re.findall(r"\nKERNEL (\w+)", program.source()))
