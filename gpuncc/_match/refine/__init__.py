"""``subpixel="refine"``: Gauss-Newton on the interpolated frame."""

from gpuncc._match.refine.rows import refine

__all__ = ["refine"]
