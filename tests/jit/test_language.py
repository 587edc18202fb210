"""The vector language that the kernels are written in."""

from functools import partial

import numpy as np
import pytest

from gpuncc import _jit as jit
from gpuncc._jit.records import address_of


def run(name, body, *arrays):
    words = np.array([word for array in arrays for word in jit.region_of(array)])
    return jit.compile_kernel(name, body)(words, 0)


def pointers(words, kind, count):
    return [jit.Pointer.to(jit.unpack(jit.Region, words, 3 * i), kind) for i in range(count)]


def transpose_square(kind, n, words, _):
    source, target = pointers(words, kind, 2)
    for i, row in enumerate(jit.transpose([source.load(i * n, n) for i in range(n)])):
        target[i * n] = row
    return 0


@pytest.mark.parametrize(("dtype", "n"), [("f4", 16), ("f4", 8), ("f8", 8), ("f8", 4)])
def test_transpose(dtype, n):
    square = np.arange(n * n, dtype=dtype).reshape(n, n)
    result = np.empty_like(square)
    run(f"transpose_{dtype}_{n}", partial(transpose_square, jit.kind_of(dtype), n), square, result)
    np.testing.assert_array_equal(result, square.T)


@jit.subroutine(results=2)
def total_and_largest(values, count):
    total, largest = (jit.Variable(jit.constant(0, jit.F32, 8)) for _ in range(2))
    for i in jit.loop(0, count, 8):
        total.add(values.load(i, 8))
        largest.set(jit.maximum(largest, values.load(i, 8)))
    return total.sum(), largest.reduce(jit.maximum)


def summarise(words, _):
    values, out = pointers(words, jit.F32, 2)
    out[0], out[1] = total_and_largest(values, 24)
    (out + 2).store_first(0, values.load(0, 8), jit.constant(3, jit.I64))
    return (values.load(0, 8) > 4).bits().lowest_bit()


def test_loops_subroutines_and_partial_stores():
    out = np.full(7, -1, np.float32)
    assert run("summarise", summarise, np.arange(24, dtype=np.float32), out) == 5
    assert out.tolist() == [276, 23, 0, 1, 2, -1, -1]


@pytest.mark.parametrize(("values", "out"), [(23, 5), (24, 4)], ids=["load", "store"])
def test_bounds_checks_catch_a_vector_that_overruns(monkeypatch, values, out):
    monkeypatch.setattr("gpuncc._jit.pointer.config.BOUNDSCHECK", 1)
    run("summarise", summarise, np.ones(24, np.float32) * 9, np.zeros(5, np.float32))
    with pytest.raises(IndexError, match="out of bounds"):
        run("summarise", summarise, np.ones(values, np.float32) * 9, np.zeros(out, np.float32))


def pick(words, _):
    values, out = pointers(words, jit.F32, 2)
    first = values.load_first(0, 8, jit.constant(3, jit.I64))
    out[0] = first.floor()
    out[8] = values.gather(jit.lane_numbers(4) >> 1)
    out[12] = first.lane(1)
    return 0


def test_partial_loads_floors_gathers_and_lanes():
    out = np.full(13, 9, np.float32)
    run("pick", pick, np.float32([1.5, -0.25, 7]), out)
    assert out.tolist() == [1, -1, 7, 0, 0, 0, 0, 0, 1.5, 1.5, -0.25, -0.25, -0.25]


def test_an_arrays_address_is_the_one_that_numpy_gives():
    block = np.zeros((5, 7), np.float32)
    for array in (block, block[::-1, 2:], np.broadcast_to(block[3], (4, 7)), block.view(np.matrix)):
        assert address_of(array) == array.ctypes.data


def choose(lanes, words, _):
    (values, bits, out), total = pointers(words, jit.U8, 3), jit.Variable(0)
    bits, out = bits.viewed_as(jit.I64), out.viewed_as(jit.F32)
    flags = bits[0].flags(lanes)
    loaded = jit.in_order(values.load_where(0, flags).to(jit.F32))
    out[0] = jit.select(flags, loaded, out.load(0, lanes))
    out[lanes] = loaded
    for number in jit.each_bit(flags.bits()):
        total.set(100 * total + number + 1)
    return total


@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_flags_choose_the_lanes_of_loads_stores_and_loops(lanes):
    values, out = np.arange(200, 200 + lanes, dtype=np.uint8), np.full(2 * lanes, -1, np.float32)
    # Bits past the last lane are ignored.
    bits = np.array([-1 << lanes - 1 | 0b11])
    assert run(f"choose_{lanes}", partial(choose, lanes), values, bits, out) == 10200 + lanes
    chosen = np.isin(range(lanes), [0, 1, lanes - 1])
    assert out.tolist() == [*np.where(chosen, values.astype(int), -1), *values * chosen]


def inverse_roots(kind, count, words, _):
    (values, out), lanes = pointers(words, kind, 2), jit.vector_bytes() // kind.size
    for at in jit.loop(0, count, lanes):
        out[at] = values.load(at, lanes).rsqrt()
    return 0


@pytest.mark.parametrize(("dtype", "bits"), [("f4", 21), ("f8", 40)])
def test_inverse_roots_have_their_bits(dtype, bits):
    values = (10 ** np.random.default_rng(0).uniform(-36, 36, 2**16)).astype(dtype)
    out = np.empty_like(values)
    run(f"roots_{dtype}", partial(inverse_roots, jit.kind_of(dtype), values.size), values, out)
    error = abs(out * np.sqrt(values.astype(float)) - 1).max()
    assert error < 2.0**-bits
