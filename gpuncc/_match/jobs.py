"""A template with its options, and what has been planned and prepared for it."""

from gpuncc._backend.cache import Cache
from gpuncc._backend.memory import CACHE_BYTES, CACHE_SHARE
from gpuncc._engines.interface.options import Options
from gpuncc._plan.frames import Frames
from gpuncc._plan.job import Job
from gpuncc._plan.template import Template

_CACHE_ENTRIES = 32


def cache_bytes(options: Options) -> int:
    """How much may be kept between calls."""
    return CACHE_BYTES if options.max_memory is None else int(options.max_memory * CACHE_SHARE)


class Jobs:
    """One `Job` for each kind of frames that a template has met."""

    def __init__(self, template: Template, options: Options) -> None:
        self.template, self.options = template, options
        self._prepared = Cache(_CACHE_ENTRIES, cache_bytes(options))
        self._jobs = Cache(_CACHE_ENTRIES, 0)

    @property
    def nbytes(self) -> int:
        return self._prepared.nbytes

    def job(self, frames: Frames, part: str) -> Job:
        return self._jobs.get(
            (frames.signature, part),
            lambda: Job(frames, self.template, self.options, part, self._prepared),
        )

    def peak_job(self, frames: Frames) -> Job:
        """The job whose maps are real, so that they have peaks."""
        return self.job(frames, "real" if self.options.part == "real" else "abs")
