"""Rigid motion correction: every frame is matched to one reference, and moved onto it."""

from gpuncc._tasks.stabilize.movie import stabilize

__all__ = ["stabilize"]
