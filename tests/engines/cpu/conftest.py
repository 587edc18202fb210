from unittest import mock

import pytest

from gpuncc._engines.cpu.scores import plan


@pytest.fixture
def no_fallback(monkeypatch):
    """Fails the test if any chunk goes to the portable engine."""
    refuse = mock.Mock(side_effect=AssertionError("the portable engine ran"))
    monkeypatch.setattr("gpuncc._engines.portable.scores.PortableScorer.scores", refuse)


@pytest.fixture
def kernel_calls(monkeypatch):
    """The variant of each call to a scoring kernel. One returns after a fixed amount of work."""
    calls, compiled = [], plan.scoring_kernel

    def counted(variant):
        return lambda *arguments: calls.append(variant) or compiled(variant)(*arguments)

    monkeypatch.setattr(plan, "scoring_kernel", counted)
    return calls
