"""Detection: every local peak of a job's maps, thinned out and ranked."""

from gpuncc._match.find.gather import FindOptions, find_peaks

__all__ = ["FindOptions", "find_peaks"]
