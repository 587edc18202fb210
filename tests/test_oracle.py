"""The oracle itself, against exact arithmetic."""

from fractions import Fraction
from math import copysign, sqrt

import numpy as np
import pytest

from tests.cases import hard_case
from tests.oracle import oracle


def exact_score(window, template):
    f, t = ([Fraction(x.item()) for x in samples] for samples in (window, template))
    f, t = ([x - mean for x in row] for row, mean in ((f, sum(f) / len(f)), (t, sum(t) / len(t))))
    cross = sum(a * b for a, b in zip(f, t, strict=True))
    spreads = sum(a * a for a in f) * sum(b * b for b in t)
    return copysign(sqrt(cross**2 / spreads), (cross > 0) - 0.5) if spreads else 0.0


@pytest.mark.parametrize("is_narrow", [False, True], ids=["native", "64-bit long double"])
@pytest.mark.parametrize("dtype", ["int8", "uint64", "int64", "float32", "float64"])
def test_hard_signals(monkeypatch, dtype, is_narrow):
    if is_narrow:
        monkeypatch.setattr(np, "longdouble", np.float64)
    for seed in range(8):
        frame, template, _ = hard_case(seed, dtype, ndim=1)
        scores, m = oracle(frame, template), len(template)
        for at in range(0, len(scores), len(scores) // 4 + 1):
            assert scores[at] == pytest.approx(exact_score(frame[at : at + m], template), abs=1e-13)


def test_the_ends_of_the_range():
    largest, least = np.finfo(float).max, np.finfo(float).smallest_subnormal
    for samples in ([largest, -largest, 0.0, largest], [least, 0.0, 3 * least, 0.0]):
        frame, template = np.array(samples), np.array([1.0, 4, 2, 8])
        assert oracle(frame, template)[0] == pytest.approx(exact_score(frame, template), abs=1e-14)
