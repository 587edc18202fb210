"""A template with its options, and what has been planned and prepared for it."""

from collections.abc import Callable, Hashable
from typing import TypeVar

from gpuncc._backend.cache import Cache
from gpuncc._backend.memory import CACHE_BYTES, CACHE_SHARE
from gpuncc._engines.interface.options import Options
from gpuncc._plan.frames import Frames
from gpuncc._plan.job import Job
from gpuncc._plan.template import Template

T = TypeVar("T")

_CACHE_ENTRIES = 32


def prepared_cache(options: Options, templates: int = 1) -> Cache:
    """Room for what may be kept between calls."""
    most = options.max_memory
    return Cache(
        _CACHE_ENTRIES * templates, CACHE_BYTES if most is None else int(most * CACHE_SHARE)
    )


class SharedCache(Cache):
    """Keys of its own in another cache, whose limits then hold for all who share it."""

    def __init__(self, whole: Cache) -> None:
        super().__init__(0, 0)
        self._whole = whole

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        return self._whole.get((self, key), build)

    def clear(self) -> None:
        self._whole.clear()


class Jobs:
    """One `Job` for each kind of frames that a template has met."""

    def __init__(self, template: Template, options: Options, shared: Cache | None = None) -> None:
        self.template, self.options = template, options
        self._prepared = prepared_cache(options) if shared is None else SharedCache(shared)
        self._jobs = Cache(_CACHE_ENTRIES, 0)

    @property
    def nbytes(self) -> int:
        """Those of a template on the host."""
        return sum(getattr(x, "nbytes", 0) for x in (self.template.values, self.template.weights))

    def job(self, frames: Frames, part: str) -> Job:
        return self._jobs.get(
            (frames.signature, part),
            lambda: Job(frames, self.template, self.options, part, self._prepared),
        )

    def peak_job(self, frames: Frames) -> Job:
        """The job whose maps are real, so that they have peaks."""
        return self.job(frames, "real" if self.options.part == "real" else "abs")
