"""The result records. Their arrays belong to the frames' library, and sit on their device."""

from dataclasses import dataclass

from gpuncc._backend import Array


@dataclass(frozen=True, eq=False)
class Match:
    """The best window of each map.

    A position is zero-based, in array-axis order, and is that of the template's first sample in
    the frame, whatever the mode.

    Attributes
    ----------
    position : (*batch, ndim) float
        Sub-pixel position. NaN where not found.
    index : (*batch, ndim) int
        Position of the best whole window.
    score : (*batch) float
        The score of that window; its modulus with ``part="complex"``.
    found : (*batch) bool
        ``score > 0``.

    Examples
    --------
    >>> import gpuncc
    >>> match = gpuncc.Matcher([0, 2, 0]).locate([1, 1, 1, 5, 1])
    >>> match.index.tolist(), bool(match.found)
    ([2], True)
    """

    position: Array
    index: Array
    score: Array
    found: Array


@dataclass(frozen=True, eq=False)
class Matches:
    """Local peaks, one row each, best first.

    Attributes
    ----------
    position, index, score
        As in `Match`, with shapes (rows, ndim), (rows, ndim) and (rows,).
    batch : (rows, number of batch axes) int
        The map that each peak is in.

    Examples
    --------
    >>> import gpuncc
    >>> matches = gpuncc.Matcher([0, 2, 0]).find([[0, 1, 2, 3], [1, 1, 5, 1]], threshold=0.9)
    >>> matches.batch.tolist(), matches.index.tolist()
    ([[1]], [[1]])
    """

    position: Array
    index: Array
    score: Array
    batch: Array


@dataclass(frozen=True, eq=False)
class Track:
    """A path through T frames. Several templates add their axes after the first.

    Attributes
    ----------
    position : (T, ndim) float
        Of the template's first sample, in array-axis order. NaN where lost.
    score : (T,) float
        The template's, in each frame.
    lost : (T,) bool
        Frames in which the target is not seen.
    shift : (T, ndim) float
        Movement from ``start``, or else from the first position found, times ``spacing``.

    Examples
    --------
    >>> import gpuncc
    >>> frames = [[0, 2, 0, 0, 0], [0, 0, 0, 2, 0]]
    >>> gpuncc.track(frames, [0, 2, 0], spacing=1.5).shift.tolist()
    [[0.0], [3.0]]
    """

    position: Array
    score: Array
    lost: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class Field:
    """Displacements of a set of windows.

    Attributes
    ----------
    center : (*grid, ndim) float
        The centre of each window in the reference, in array-axis order.
    shift : (*grid, ndim) float
        ``moved[x + shift]`` matches ``reference[x]``.
    score : (*grid) float
        That of each window's match.
    peak_ratio : (*grid) float
        The best peak's score over the next best peak's.
    valid : (*grid) bool
        Whether there is a shift. It does not say how good the match is.
    trusted : (*grid) bool
        Whether the shift can be relied on. None in a field that release 0.1.0 stored.
    gradient : (*grid, ndim, ndim) float
        ∂shift[i] / ∂x[j]. None without ``warp``.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuncc
    >>> image = np.random.default_rng(0).random((48, 48))
    >>> field = gpuncc.displacement(image, np.roll(image, 2, axis=1), window=16, search=4)
    >>> field.shift.shape, round(field.shift[1, 1, 1])
    ((4, 4, 2), 2)
    """

    center: Array
    shift: Array
    score: Array
    peak_ratio: Array
    valid: Array
    trusted: Array = None
    gradient: Array = None


@dataclass(frozen=True, eq=False)
class Stabilized:
    """T frames with their rigid motion taken out.

    Attributes
    ----------
    frames : (T, *frame)
        In the input's dtype.
    shift : (T, ndim) float
        ``frames[t][x + shift]`` of the input matches ``reference[x]``. NaN where lost.
    score : (T,) float
        Of each frame against the reference.
    lost : (T,) bool
        Frames with no sure match, which are passed through unmoved.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuncc
    >>> image = np.random.default_rng(0).random((48, 48))
    >>> steady = gpuncc.stabilize(np.stack([image, np.roll(image, 2, axis=1)]), image)
    >>> steady.frames.shape, round(steady.shift[1, 1])
    ((2, 48, 48), 2)
    """

    frames: Array
    shift: Array
    score: Array
    lost: Array


@dataclass(frozen=True, eq=False)
class Pose:
    """The best pose of a template in each frame.

    Attributes
    ----------
    center : (*batch, 2) float
        Row and column of the template's centre, which is (m − 1) / 2 from its first sample.
    angle : (*batch) float
        Degrees in (−180, 180], anticlockwise as an image is shown.
    scale : (*batch) float
        The object's size over the template's.
    score : (*batch) float
        Between the template and the frame resampled at that pose.
    found : (*batch) bool
        False where nothing is found. The pose is NaN there.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuncc
    >>> image = np.random.default_rng(0).random((48, 48))
    >>> pose = gpuncc.PoseMatcher(image[8:32, 8:32]).locate(np.rot90(image))
    >>> pose.center.round(1).tolist(), round(float(pose.angle))
    ([27.5, 19.5], 90)
    """

    center: Array
    angle: Array
    scale: Array
    score: Array
    found: Array


@dataclass(frozen=True, eq=False)
class Poses:
    """Poses, one row each, best first.

    Attributes
    ----------
    center, angle, scale, score
        As in `Pose`, with shapes (rows, 2) and (rows,).
    batch : (rows, number of batch axes) int
        The frame that each is in.
    template : (rows,) int
        The index into a list of templates.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuncc
    >>> image = np.random.default_rng(0).random((48, 48))
    >>> finder = gpuncc.PoseMatcher([image[:20, :20], image[24:44, 24:44]])
    >>> sorted(finder.find(np.rot90(image), threshold=0.9).template.tolist())
    [0, 1]
    """

    center: Array
    angle: Array
    scale: Array
    score: Array
    batch: Array
    template: Array
