"""Finding a template that is turned and scaled."""

from gpuncc._tasks.poses.matcher import PoseMatcher

__all__ = ["PoseMatcher"]
