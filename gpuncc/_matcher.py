"""`Matcher`, a prepared template, and `ncc`, its one-shot form."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpuncc._backend import Array, is_dask
from gpuncc._cache import Cache
from gpuncc._chunks import CACHE_BYTES, CACHE_SHARE
from gpuncc._engines.interface import Peaks
from gpuncc._find import Wanted, find_peaks
from gpuncc._frames import Frames
from gpuncc._job import Job
from gpuncc._options import SUBPIXEL, Options, check_choice
from gpuncc._records import Match, Matches
from gpuncc._subpixel import refined
from gpuncc._template import Template, prepare_template

_CACHE_ENTRIES = 32
_PICKLE_FORMAT = 1


class Matcher:
    """A template, prepared once, to search any number of frames for.

    Leading axes of frames and template broadcast as in `numpy.matmul`. Results come back in the
    frames' array library, on their device. A matcher copies its template, can be shared between
    threads, and can be pickled.

    Parameters
    ----------
    template : array
        Real or complex, (*batch, *window).
    ndim : {1, 2, 3}, optional
        How many trailing axes are searched. By default all the template's, less any channel axis.
    mode : {"valid", "same", "full"}
        For N frame samples and m template samples, a map has N − m + 1, N or N + m − 1 windows.
        A match whose first sample is at x peaks at x, x + m // 2 or x + m − 1.
    boundary : {"zeros", "omit"}
        Whether samples outside the frame are zeros, or missing.
    method : {"auto", "kaso", "lewis", "direct", "luo"}
        "auto" takes the fastest path. The others run that algorithm on the portable engine.
    part : {"real", "abs", "complex"}
        Which part of a complex score is returned. With "complex", peaks are those of the modulus.
    demean : bool
        False leaves the means in, which gives cosine similarity.
    mask : array, optional
        Booleans or non-negative weights, of the searched shape. It may have leading axes.
    nan_policy : {"propagate", "omit", "raise"}
        A NaN or infinite sample makes its windows NaN, counts as missing, or is an error.
    min_overlap : float
        A window scores NaN if its missing samples leave less than this share of the template's
        weight. The default is 0.3.
    channel_axis : negative int, optional
        A channel axis of both arrays. Means are taken for each channel, and sums are pooled.
    dtype : {float32, float64}, optional
        The precision. By default float32 if it holds both inputs exactly.
    device : str, optional
        "cuda" or "cuda:N" streams host frames through that GPU.
    workers : int, optional
        CPU threads. By default all usable cores.
    max_memory : int, optional
        Bytes of scratch. By default a quarter of what is free.

    Examples
    --------
    >>> import gpuncc
    >>> matcher = gpuncc.Matcher([0.0, 1.0, 0.0])
    >>> matcher.locate([[5, 5, 5, 9, 5], [1, 3, 1, 1, 1]]).index.tolist()
    [[2], [0]]
    """

    def __init__(self, template: Any, *, mask: Any = None, **options: Any) -> None:
        parsed = Options.parse(options)
        self._hold(prepare_template(template, mask, parsed), parsed)

    @staticmethod
    def _of(template: Template, options: Options) -> "Matcher":
        """A matcher for arguments that are checked already."""
        matcher = Matcher.__new__(Matcher)
        matcher._hold(template, options)
        return matcher

    def _hold(self, template: Template, options: Options) -> None:
        self._template, self._options = template, options
        limit = CACHE_BYTES
        if options.max_memory is not None:
            limit = int(options.max_memory * CACHE_SHARE)
        self._prepared = Cache(_CACHE_ENTRIES, limit)
        self._jobs = Cache(_CACHE_ENTRIES, 0)

    def scores(self, frames: Any, *, frame_mask: Any = None, out: Any = None) -> Array:
        """The score of every window, (*batch, *map).

        Parameters
        ----------
        frames : array
            Any array, memory map, HDF5 or Zarr stack. A Dask array gives a lazy result.
        frame_mask : bool array, optional
            True where a sample counts. It broadcasts to the frames, less any channel axis.
        out : array, optional
            Receives the result, and is returned. It must have the result's shape and dtype.
        """
        if is_dask(frames):
            from gpuncc._dask import lazy_scores

            return lazy_scores(self, frames, frame_mask, out)
        given = Frames.adopt(frames, frame_mask)
        with given.samples.place.active():
            scores = self._job(given, self._options.part).scores(given, out)
            return given.samples.restore(scores) if out is None else out

    def locate(self, frames: Any, *, frame_mask: Any = None, subpixel: str | None = "fit") -> Match:
        """The best window of each map. Only a chunk's maps exist at any time.

        Parameters
        ----------
        frames, frame_mask
            As in `scores`.
        subpixel : {"fit", "refine", None}
            "fit" takes the top of a quadratic through the scores around the peak. "refine" runs
            Gauss-Newton on the interpolated frame, which is slower and more precise.
        """
        check_choice("subpixel", subpixel, SUBPIXEL)
        if is_dask(frames):
            from gpuncc._dask import lazy_locate

            return lazy_locate(self, frames, frame_mask, subpixel)
        given = Frames.adopt(frames, frame_mask)
        with given.samples.place.active():
            return self._match(given, self._peak_job(given).peaks(given), subpixel)

    def _match(self, frames: Frames, peaks: Peaks, subpixel: str | None) -> Match:
        (index, position, score), xp = peaks, frames.samples.place.xp
        if subpixel is None:
            position = xp.astype(index, xp.float64)
        found, restore = score > 0, frames.samples.restore
        position = xp.where(found[..., None], position, xp.nan)
        if subpixel == "refine":
            position = refined(self._template, self._options, frames, index, position)
        return Match(restore(position), restore(index), restore(score), restore(found))

    def find(
        self,
        frames: Any,
        *,
        threshold: float,
        min_distance: Any = None,
        max_matches: int | None = None,
        frame_mask: Any = None,
        subpixel: str | None = "fit",
    ) -> Matches:
        """Every local peak of every map, best first. Only a chunk's maps exist at any time.

        A plateau, whose scores differ by rounding alone, is one peak at its first window.

        Parameters
        ----------
        frames, frame_mask, subpixel
            As in `locate`. A Dask array is computed a chunk at a time.
        threshold : float
            The lowest score that counts.
        min_distance : number, or one for each axis, optional
            A peak is dropped if it is nearer than this, on every axis, to a better match in the
            same map. By default half the template.
        max_matches : int, optional
            The most rows to return, over all maps.

        Examples
        --------
        >>> import gpuncc
        >>> matches = gpuncc.Matcher([0, 2, 0]).find([0, 3, 1, 0, 0, 5, 0, 0], threshold=0.8)
        >>> matches.index.tolist(), matches.score.round(2).tolist()
        ([[4], [0]], [1.0, 0.94])
        """
        check_choice("subpixel", subpixel, SUBPIXEL)
        wanted = Wanted.parse(threshold, min_distance, max_matches, self._template.window)
        given = Frames.adopt(frames, frame_mask)
        place = given.samples.place
        with place.active():
            rows = find_peaks(self._peak_job(given), given, wanted)
            position, index, score, batch = map(place.put, rows)
            if subpixel is None:
                position = place.xp.astype(index, place.xp.float64)
            if subpixel == "refine":
                position = refined(self._template, self._options, given, index, position, batch)
            return Matches(*map(given.samples.restore, (position, index, score, batch)))

    def _job(self, frames: Frames, part: str) -> Job:
        return self._jobs.get(
            (frames.signature, part),
            lambda: Job(frames, self._template, self._options, part, self._prepared),
        )

    def _peak_job(self, frames: Frames) -> Job:
        """The job whose maps are real, so that they have peaks."""
        return self._job(frames, "real" if self._options.part == "real" else "abs")

    def __getstate__(self) -> dict[str, Any]:
        # Only what a caller could pass is stored, so that a pickle outlives the internals.
        template, options = self._template, self._options
        ndim, to_host = len(template.window), template.place.to_host
        values = to_host(template.values)
        mask = None if template.weights is None else to_host(template.weights)
        if template.broken is not None:
            broken = to_host(template.broken).reshape(*template.batch, *[1] * ndim)
            values = np.where(np.expand_dims(broken, -1), np.float32("nan"), values)
            mask = None if mask is None else np.where(broken, 1.0, mask)
        if options.channel_axis is None:
            values = np.squeeze(values, -ndim - 1)
        else:
            values = np.moveaxis(values, -ndim - 1, options.channel_axis)
        stored = asdict(options) | {"ndim": ndim}
        return {"format": _PICKLE_FORMAT, "template": values, "mask": mask, "options": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(
                f"this Matcher was pickled in format {state['format']} by a newer gpuncc; upgrade"
            )
        options = Options.parse(state["options"])
        # NaN marks a template with no usable sample. Any that the policy forbids raised at first.
        lenient = (
            replace(options, nan_policy="propagate") if options.nan_policy == "raise" else options
        )
        self._hold(prepare_template(state["template"], state["mask"], lenient, warn=False), options)

    def __repr__(self) -> str:
        template, defaults = self._template, asdict(Options())
        changed = [f", {k}={v!r}" for k, v in asdict(self._options).items() if v != defaults[k]]
        shape = template.batch + template.window
        return f"Matcher(<{template.dtype} template {shape}>{''.join(changed)})"


def ncc(
    frames: Any, template: Any, *, frame_mask: Any = None, out: Any = None, **options: Any
) -> Array:
    """The normalized cross-correlation of `template` with every window of `frames`.

    Short for ``Matcher(template, **options).scores(frames, frame_mask=frame_mask, out=out)``.
    Keep a `Matcher` to use one template in several calls.

    Examples
    --------
    >>> import gpuncc
    >>> gpuncc.ncc([5, 5, 5, 9, 5], [0, 1, 0]).round(6).tolist()
    [0.0, -0.5, 1.0]
    """
    return Matcher(template, **options).scores(frames, frame_mask=frame_mask, out=out)
