"""The four methods, written once against the array API. They support every option."""

from gpuncc._engines.portable.scores.scorer import PortableScorer

engine = PortableScorer

__all__ = ["PortableScorer", "engine"]
