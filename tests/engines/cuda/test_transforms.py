"""The transforms keep the kernels' error bounds. A real GPU is the true test."""

from dataclasses import replace
from math import prod
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.fft

from gpuncc._backend import Place
from gpuncc._engines.cuda.kernels import BLOCK, CudaVariant, Kernels, struct_layout
from gpuncc._engines.cuda.scores import PROGRAM
from gpuncc._engines.cuda.scores.constants import (
    FFT_NORM_ROUNDOFFS,
    FFT_PEAK_ROUNDOFFS,
)
from gpuncc._engines.cuda.scores.tables import bin_shape, make_tables
from gpuncc._engines.cuda.scores.tiling import transform_tiling
from gpuncc._engines.cuda.scores.transforms import FftPlan, spectrum_shape, transform
from gpuncc._engines.interface.options import Options
from tests.cases import hard_frame
from tests.oracle import IS_EXTENDED
from tests.requirements import require_cupy

VARIANTS = [
    CudaVariant(precision, c) for precision in ("float32", "float64") for c in (False, True)
]


def by_cufft(cupy, both, variant):
    problem, shape = SimpleNamespace(place=Place.of(both), options=Options()), both.shape[1:]
    spectra = transform(problem, both, spectrum_shape(shape, variant.is_complex), variant.complex)
    product = spectra[:1] * cupy.conj(spectra[1:]) * variant.real.type(1 / prod(shape))
    return transform(problem, product, shape, variant.value, inverse=True).get()[0]


IN_BLOCK = """
KERNEL correlate_pair(Task task, Value<Real>* both, const Complex* roots, const int* opposites,
                      Value<Real>* found) {
    Complex *data = (Complex*)both, *kernel = data + volume(bin_shape(task));
    transform<false>(kernel, bin_shape(task), roots);
    correlate(task, data, kernel, {roots, opposites});
    for (int i = Block::rank(); i < volume(task.padded); i += BLOCK)
        found[i] = correlation_at(data, i);
}
"""


def within_a_block(cupy, both, variant):
    program = replace(PROGRAM, files=("scores/source/task.cu", "scores/source/fft.cu"))
    macros = (("MASKED", 0), ("FRAME_KIND", 0), ("FRAME_BYTES", 0))
    source, shape = program.source() + IN_BLOCK, both.shape[1:]
    kernels = Kernels(source, program.options(variant._replace(macros=macros)), variant, BLOCK)
    task = np.zeros(1, struct_layout(source, "Task"))
    task["padded"] = shape
    tables = make_tables(Place.of(both), bin_shape(shape, variant.is_complex), variant.complex)
    found = cupy.empty(shape, variant.value)
    kernels.blocks("correlate_pair", 1, task, both, *tables, found)
    return found.get()


@pytest.mark.skipif(not IS_EXTENDED, reason="the reference needs long doubles")
@pytest.mark.parametrize(
    "correlate", [by_cufft, pytest.param(within_a_block, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.parametrize("seed", range(30))
def test_error_bounds(cupy, variant, seed, correlate):
    rng, ndim = np.random.default_rng(seed), seed % 3 + 1
    frame = tuple(int(n) for n in rng.integers(8, {1: 4097, 2: 130, 3: 24}[ndim], ndim))
    shape = transform_tiling(frame, frame).padded
    box = tuple(slice(rng.integers(1, n + 1) if n > 1 else 1) for n in shape)
    f, t = (hard_frame(rng, shape, variant.value).astype(np.clongdouble) for _ in range(2))
    f, template, t = f - seed % 2 * f.flat[0], [f, t][seed // 2 % 2][box], np.zeros_like(t)
    t[box] = template - seed % 2 * template.mean()
    f, t = (x / max(abs(x).max(), np.finfo("g").tiny) for x in (f, t))
    f, t = ((x if variant.is_complex else x.real).astype(variant.value) for x in (f, t))

    found = correlate(cupy, cupy.asarray(np.stack([f, t])), variant)

    f, t = f.astype(np.clongdouble), t.astype(np.clongdouble)
    exact = scipy.fft.ifftn(scipy.fft.fftn(f) * scipy.fft.fftn(t).conj())
    by_peak = FFT_PEAK_ROUNDOFFS * abs(f).max() * abs(t).sum()
    by_norm = FFT_NORM_ROUNDOFFS * np.sqrt((abs(f) ** 2).sum() * (abs(t) ** 2).sum())
    # 32 roundoffs of a score fit in the tenth of the tolerance that the kernels keep back.
    allowed = (min(by_peak, by_norm) + 32 * abs(exact)) * np.finfo(variant.real).eps / 2
    assert (abs(found - exact) <= allowed).all()


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 20), (1, 9, 20), (5, 1, 2), (5, 9, 20)])
def test_plans_are_made_as_cupy_makes_its_own(variant, inverse, shape):
    cupy = require_cupy()
    arrays = [
        np.empty((7, *shape), variant.value),
        np.empty((7, *spectrum_shape(shape, variant.is_complex)), variant.complex),
    ]
    source, target = arrays[::-1] if inverse else arrays
    kind = "C2C" if variant.is_complex else "C2R" if inverse else "R2C"
    own, no_cache = cupy.fft._fft, SimpleNamespace(get=lambda key: None)
    with (
        mock.patch.object(cupy.cuda.cufft, "PlanNd") as made,
        mock.patch.object(own, "get_plan_cache", return_value=no_cache),
    ):
        FftPlan(source, target)
        own._get_cufft_plan_nd(
            source.shape,
            own._convert_fft_type(source.dtype, kind),
            axes=tuple(range(1 + np.flatnonzero(np.array(shape) > 1)[0], 4)),
            out_size=None if variant.is_complex else target.shape[-1],
            to_cache=False,
        )
    ours, theirs = made.call_args_list
    assert ours == theirs
