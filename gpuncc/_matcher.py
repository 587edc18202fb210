"""`Matcher`, a prepared template, and `ncc`, its one-shot form."""

from dataclasses import asdict
from typing import Any, Unpack

from gpuncc._backend import Array, is_dask
from gpuncc._engines.interface.options import Options, Subpixel
from gpuncc._match.find import FindOptions
from gpuncc._match.oneshot import keep_spare, kind_of_call, spare_scores
from gpuncc._match.search import Search
from gpuncc._match.silence import explain_no_match, explain_scores
from gpuncc._plan.arguments import check_choice, check_flag
from gpuncc._plan.frames import Frames
from gpuncc._plan.options import SUBPIXEL, MatcherKeywords, SearchKeywords, parse_options
from gpuncc._plan.template import prepare_template
from gpuncc._records import Match, Matches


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

    def __init__(
        self, template: Any, *, mask: Any = None, **options: Unpack[MatcherKeywords]
    ) -> None:
        parsed = parse_options(options)
        self._search = Search(prepare_template(template, mask, parsed), parsed)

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

        Returns
        -------
        array
            Scores from −1 to 1. A flat window has 0, and one with no defined score NaN.

        Examples
        --------
        >>> import gpuncc
        >>> gpuncc.Matcher([0, 1, 0]).scores([5, 5, 5, 9, 5]).round(6).tolist()
        [0.0, -0.5, 1.0]
        """
        if is_dask(frames):
            from gpuncc._tasks.dask import lazy_scores

            return lazy_scores(self._search, frames, frame_mask, out)
        search, given = self._search, Frames.adopt(frames, frame_mask)
        result = search.scores(given, out)
        explain_scores(result, given, search.template, search.options)
        return result

    def locate(
        self,
        frames: Any,
        *,
        frame_mask: Any = None,
        subpixel: Subpixel = "fit",
        exhaustive: bool = True,
    ) -> Match:
        """The best window of each map. Only a chunk's maps exist at any time.

        Parameters
        ----------
        frames, frame_mask
            As in `scores`.
        subpixel : {"fit", "refine", None}
            "fit" takes the top of a quadratic through the scores around the peak. "refine" runs
            Gauss-Newton on the interpolated frame, which is slower and more precise.
        exhaustive : bool
            False first rules out windows on a reduced frame, by a bound that loses no match. That
            is several times as fast for a good match of a smooth template in a large frame, and
            can be slower for a poor one.

        Returns
        -------
        Match
            Positions are those of the template's first sample. Dask frames give lazy fields.

        Examples
        --------
        >>> import gpuncc
        >>> match = gpuncc.Matcher([0, 2, 0]).locate([1, 1, 1, 1, 4, 1, 1])
        >>> match.index.tolist(), round(float(match.score), 6)
        ([3], 1.0)
        """
        check_choice("subpixel", subpixel, SUBPIXEL)
        check_flag("exhaustive", exhaustive)
        if is_dask(frames):
            from gpuncc._tasks.dask import lazy_locate

            return lazy_locate(self._search, frames, frame_mask, subpixel, exhaustive)
        search, given = self._search, Frames.adopt(frames, frame_mask)
        match = search.locate(given, subpixel, exhaustive)
        if not (given.samples.place.abilities.queues_work or match.found.any()):
            explain_no_match(lambda: match.score, given, search.template, search.options)
        return match

    def find(
        self,
        frames: Any,
        *,
        threshold: float,
        min_distance: Any = None,
        max_matches: int | None = None,
        frame_mask: Any = None,
        subpixel: Subpixel = "fit",
        exhaustive: bool = True,
    ) -> Matches:
        """Every local peak of every map, best first. Only a chunk's maps exist at any time.

        A plateau, whose scores differ by rounding alone, is one peak at its first window.

        Parameters
        ----------
        frames, frame_mask, subpixel, exhaustive
            As in `locate`. A Dask array is computed a chunk at a time.
        threshold : float
            The lowest score that counts.
        min_distance : number, or one for each axis, optional
            A peak is dropped if it is nearer than this, on every axis, to a better match in the
            same map. By default half the template.
        max_matches : int, optional
            The most rows to return, over all maps.

        Returns
        -------
        Matches
            One row for each peak, and none if no peak reaches the threshold.

        Examples
        --------
        >>> import gpuncc
        >>> matches = gpuncc.Matcher([0, 2, 0]).find([0, 3, 1, 0, 0, 5, 0, 0], threshold=0.8)
        >>> matches.index.tolist(), matches.score.round(2).tolist()
        ([[4], [0]], [1.0, 0.94])
        """
        check_choice("subpixel", subpixel, SUBPIXEL)
        check_flag("exhaustive", exhaustive)
        search = self._search
        wanted = FindOptions.parse(threshold, min_distance, max_matches, search.template.window)
        given = Frames.adopt(frames, frame_mask)
        matches = search.find(given, wanted, subpixel, exhaustive)
        if matches.score.shape[0] == 0:
            explain_no_match(
                lambda: search.locate(given, None).score, given, search.template, search.options
            )
        return matches

    def __getstate__(self) -> dict[str, Any]:
        return self._search.state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._search = Search.from_state(state)

    def __repr__(self) -> str:
        template, defaults = self._search.template, asdict(Options())
        changed = [
            f", {k}={v!r}" for k, v in asdict(self._search.options).items() if v != defaults[k]
        ]
        shape = template.batch + template.window
        return f"Matcher(<{template.dtype} template {shape}>{''.join(changed)})"


def ncc(
    frames: Any,
    template: Any,
    *,
    frame_mask: Any = None,
    out: Any = None,
    **options: Unpack[SearchKeywords],
) -> Array:
    """The normalized cross-correlation of `template` with every window of `frames`.

    Short for ``Matcher(template, **options).scores(frames, frame_mask=frame_mask, out=out)``.
    Keep a `Matcher` to use one template in several calls.

    Returns
    -------
    array
        The score of every window, (*batch, *map), in the frames' library and on their device.

    Examples
    --------
    >>> import gpuncc
    >>> gpuncc.ncc([5, 5, 5, 9, 5], [0, 1, 0]).round(6).tolist()
    [0.0, -0.5, 1.0]
    """
    kind = kind_of_call(frames, template, options) if frame_mask is out is None else None
    if kind is not None and (result := spare_scores(kind, frames, template)) is not None:
        return result
    matcher = Matcher(template, **options)
    result = matcher.scores(frames, frame_mask=frame_mask, out=out)
    if kind is not None:
        keep_spare(kind, matcher._search, frames)
    return result
