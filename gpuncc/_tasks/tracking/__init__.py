"""Following a template through a sequence of frames: all at once, or live."""

from gpuncc._tasks.tracking.live import Tracker
from gpuncc._tasks.tracking.sequence import track

__all__ = ["Tracker", "track"]
