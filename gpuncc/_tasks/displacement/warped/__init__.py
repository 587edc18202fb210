"""Windows that deform: a few sure seeds, from which the field grows."""

from gpuncc._tasks.displacement.warped.series import match_warped

__all__ = ["match_warped"]
