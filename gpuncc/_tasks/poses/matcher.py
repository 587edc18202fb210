"""`PoseMatcher`."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import product
from typing import Any, Unpack

import numpy as np

from gpuncc._backend import Array, Shape, Source, adopt, is_dask
from gpuncc._backend.cuda import working_place
from gpuncc._backend.memory import scratch_budget
from gpuncc._plan.arguments import check_flag, check_integer, check_number
from gpuncc._plan.job import working_precision
from gpuncc._records import Pose, Poses
from gpuncc._tasks.poses.arguments import (
    PoseKeywords,
    host_templates,
    pose_options,
    prepared_templates,
)
from gpuncc._tasks.poses.rows import PoseRanges, PoseRows, wrapped
from gpuncc._tasks.poses.search import PoseSearch

_PICKLE_FORMAT = 1
# An exact copy scores 1 only to within this.
_ROUNDING = 1e-4


class PoseMatcher:
    """A template, prepared once, to find in images at any angle and scale within two ranges.

    A reduced frame is searched at steps of angle and scale that suit the template. Each candidate
    is then fitted on finer levels, and last at full size, where it gets its score. A matcher copies
    its templates, can be shared between threads, and can be pickled.

    Parameters
    ----------
    template : array, or a list of them
        Real images (h, w), whose shapes may differ.
    angles : (low, high)
        Degrees, anticlockwise as an image is shown. (170, 190) is a range across the half turn.
    scales : (low, high)
        The object's size over the template's, from 0.2 to 5.
    mask : array, or a list with one or None for each template, optional
        Booleans or non-negative weights, (h, w).
    exhaustive : bool
        True takes the first step at full size too, which is many times slower.
    mode : {"valid", "same"}
        With "valid" an object lies in the frame, though plain background round it need not. With
        "same" only its centre does. Samples beyond the frame are left out of the score.
    **options
        `method`, `demean`, `nan_policy`, `min_overlap`, `channel_axis`, `dtype`, `device`,
        `workers` and `max_memory`, as in `Matcher`.

    Examples
    --------
    >>> import numpy as np, gpuncc
    >>> from scipy import ndimage
    >>> frame = ndimage.gaussian_filter(np.random.default_rng(0).random((90, 120)), 2)
    >>> finder = gpuncc.PoseMatcher(np.rot90(frame[20:51, 60:101], -1))
    >>> pose = finder.locate(frame)
    >>> pose.center.round(1).tolist(), round(float(pose.angle), 1)
    ([35.0, 80.0], 90.0)
    """

    # Pickles name the class by its public home.
    __module__ = "gpuncc"

    def __init__(
        self,
        template: Any,
        *,
        angles: tuple[float, float] = (-180, 180),
        scales: tuple[float, float] = (1, 1),
        mask: Any = None,
        exhaustive: bool = False,
        **options: Unpack[PoseKeywords],
    ) -> None:
        self._options, self._ranges = pose_options(options), PoseRanges.parse(angles, scales)
        self._exhaustive = check_flag("exhaustive", exhaustive)
        self._given = host_templates(template, mask, self._options)
        working_place(self._options.device)
        self._prepare(warn=True)

    def locate(self, frames: Any) -> Pose:
        """The best pose of any of the templates in each of `frames`, (*batch, H, W).

        Returns
        -------
        Pose
            With NaN, and a score of 0, where nothing is found. Dask frames give lazy fields.

        Examples
        --------
        >>> import numpy as np, gpuncc
        >>> part = np.zeros((21, 21))
        >>> part[4:17, 4:8] = part[13:17, 4:14] = 1
        >>> frames = np.stack([np.pad(np.rot90(part, k), 10) for k in (1, 3)])
        >>> pose = gpuncc.PoseMatcher(part).locate(frames)
        >>> pose.angle.round().tolist(), pose.center[0].round().tolist()
        ([90.0, -90.0], [20.0, 20.0])
        """
        source = adopt(frames, "frames")
        batch = self._search.batch_shape(source.shape, source.dtype)
        if is_dask(frames):
            from gpuncc._tasks.poses.lazy import lazy_poses

            # Dask already runs a task on every core.
            state, twin = self.__getstate__(), object.__new__(PoseMatcher)
            state["options"]["workers"] = self._options.workers or 1
            twin.__setstate__(state)
            return lazy_poses(twin, frames, len(batch), self._precision(source))
        center, (angle, scale) = np.full((*batch, 2), np.nan), np.full((2, *batch, 1), np.nan)
        score = np.zeros(batch, self._precision(source))
        for at, best in self._each_frame(source, batch, 0.0, 0.3, 1):
            if best.size:
                center[at], angle[at], scale[at], score[at] = (x[0] for x in best[:4])
        fields = (center, wrapped(angle)[..., 0], scale[..., 0], score, np.asarray(score > 0))
        return Pose(*_restored(source, fields))

    def find(
        self,
        frames: Any,
        *,
        threshold: float,
        max_overlap: float = 0.3,
        max_matches: int | None = None,
    ) -> Poses:
        """Every match of every template, best first.

        Parameters
        ----------
        frames : array
            (*batch, H, W). A Dask array is computed a chunk at a time.
        threshold : float
            The lowest score that counts. Below about 0.5 the search is slow.
        max_overlap : float
            A match is dropped if its turned rectangle shares more than this with that of a better
            one in the same frame, as a share of the smaller one's area.
        max_matches : int, optional
            The most rows to return, over all frames.

        Returns
        -------
        Poses

        Examples
        --------
        >>> import numpy as np, gpuncc
        >>> part = np.zeros((21, 21))
        >>> part[4:17, 4:8] = part[13:17, 4:14] = 1
        >>> frame = np.pad(np.hstack([part, np.rot90(part)]), 10)
        >>> poses = gpuncc.PoseMatcher(part).find(frame, threshold=0.9)
        >>> sorted(poses.angle.round().astype(int).tolist())
        [0, 90]
        """
        threshold = min(check_number("threshold", threshold, -1, 1), 1 - _ROUNDING)
        max_overlap = check_number("max_overlap", max_overlap, 0, 1)
        most = None if max_matches is None else check_integer("max_matches", max_matches, 1)
        source = adopt(frames, "frames")
        batch = self._search.batch_shape(source.shape, source.dtype)
        found = dict(sorted(self._each_frame(source, batch, threshold, max_overlap, most)))
        where = np.array(list(found), np.int64).reshape(len(found), len(batch))
        where = where.repeat([poses.size for poses in found.values()], axis=0)
        poses = PoseRows.joined(found.values())
        order = np.argsort(-poses.score, kind="stable")[:most]
        center, angle, scale, score, template = poses.rows(order)
        score = score.astype(self._precision(source))
        return Poses(
            *_restored(source, (center, wrapped(angle), scale, score, where[order], template))
        )

    def _each_frame(
        self, source: Source, batch: Shape, threshold: float, max_overlap: float, most: int | None
    ) -> Iterator[tuple[Shape, PoseRows]]:
        with working_place(self._options.device, source.place).active():
            for start, piece in self._pieces(source, len(batch)):
                for at in np.ndindex(piece.shape[: len(batch)]):
                    poses = self._search.poses(piece, at, threshold, max_overlap, most)
                    yield tuple(map(sum, zip(start, at, strict=True))), poses

    def _pieces(self, source: Source, rank: int) -> Iterator[tuple[Shape, Source]]:
        """The frames, and where they start. A Dask chunk is computed once if there is room."""
        if not is_dask(source.array):
            yield (0,) * rank, source
            return
        room = scratch_budget(source.place, self._options.max_memory) / 4
        edges = [np.cumsum((0, *lengths)).tolist() for lengths in source.array.chunks[:rank]]
        for box in product(*(map(slice, stops, stops[1:]) for stops in edges)):
            piece = source.array[box]
            piece = adopt(piece.compute() if piece.nbytes <= room else piece, "frames")
            yield tuple(span.start for span in box), piece

    def _precision(self, frames: Source) -> str:
        return working_precision(self._options, frames.dtype, *(x.dtype for x, _ in self._given))

    def _prepare(self, *, warn: bool) -> None:
        # A Dask scheduler unpickles a matcher too, and may have no GPU.
        templates = prepared_templates(self._given, replace(self._options, device=None), warn=warn)
        self._search = PoseSearch(templates, self._ranges, self._options, self._exhaustive)

    def __getstate__(self) -> dict[str, Any]:
        """Only what a caller could pass, so that a pickle outlives the internals."""
        return {
            "format": _PICKLE_FORMAT,
            "templates": [np.ma.getdata(values) for values, _ in self._given],
            "missing": [getattr(values, "mask", None) for values, _ in self._given],
            "masks": [mask if mask is None else np.ma.filled(mask, 0) for _, mask in self._given],
            "exhaustive": self._exhaustive,
            "options": asdict(self._options),
        } | self._ranges._asdict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(
                f"a newer gpuncc pickled this PoseMatcher, in format {state['format']}; upgrade"
            )
        self._options, self._exhaustive = pose_options(state["options"]), state["exhaustive"]
        self._ranges = PoseRanges.parse(state["angles"], state["scales"])
        arrays = zip(state["templates"], state["missing"], state["masks"], strict=True)
        self._given = [
            (x if gaps is None else np.ma.array(x, mask=gaps), w) for x, gaps, w in arrays
        ]
        self._prepare(warn=False)

    def __repr__(self) -> str:
        shapes = ", ".join(str(values.shape) for values, _ in self._given)
        angles, scales = (f"({low:g}, {high:g})" for low, high in self._ranges)
        return f"PoseMatcher(<template {shapes}>, angles={angles}, scales={scales})"


def _restored(frames: Source, fields: tuple[Array, ...]) -> Iterator[Array]:
    return (frames.restore(frames.place.put(field)) for field in fields)


# doctest passes over a class that names another module.
__test__ = {"PoseMatcher": PoseMatcher}
