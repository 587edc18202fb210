"""The coarse-to-fine search: a reduced frame rules out windows, and the rest are scored in full."""

from gpuncc._match.coarse.batch import CoarseSearch

__all__ = ["CoarseSearch"]
