"""`displacement`: block matching between two frames."""

from gpuncc._tasks.displacement.field import displacement

__all__ = ["displacement"]
