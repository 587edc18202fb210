"""`Matcher.scores` and `Matcher.locate` on Dask arrays, as graphs of eager calls on blocks."""

from gpuncc._tasks.dask.graphs import lazy_locate, lazy_scores

__all__ = ["lazy_locate", "lazy_scores"]
