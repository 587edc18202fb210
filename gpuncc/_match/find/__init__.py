"""Detection: every local peak of a job's maps, thinned out and ranked."""

from gpuncc._match.find.gather import FindOptions, find_peaks, ranked
from gpuncc._match.find.suppress import survivors

__all__ = ["FindOptions", "find_peaks", "ranked", "survivors"]
