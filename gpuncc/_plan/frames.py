"""A caller's frames and frame mask, checked against the template and read a box at a time."""

from math import prod
from typing import Any, NamedTuple

from gpuncc._backend import Array, Place, Shape, Source, adopt
from gpuncc._backend.source import readable_dtype
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import Chunk
from gpuncc._plan.layout import Box, Layout
from gpuncc._plan.template import Template, channels_first


class Frames(NamedTuple):
    """The arrays of one call."""

    samples: Source
    mask: Source | None

    @staticmethod
    def adopt(frames: Any, frame_mask: Any = None) -> "Frames":
        mask = None if frame_mask is None else adopt(frame_mask, "frame_mask")
        return Frames(adopt(frames, "frames"), mask)

    @property
    def signature(self) -> tuple[Any, ...]:
        """Calls with equal signatures are checked and planned alike. The lane comes first."""
        samples, mask = self
        return (
            samples.place.lane(),
            samples.shape,
            samples.dtype,
            samples.lazy,
            samples.missing is None,
            mask and (mask.shape, mask.dtype),
        )


class Reader:
    """Turns boxes of the result into the chunks that an engine takes.

    Attributes
    ----------
    searched
        The frames' searched shape.
    before
        How far the mode lets a window start before the frame: map index − `before` is a position.
    padded
        The searched shape with the samples that the mode adds.
    doubt
        What it has warned of, or "".
    """

    def __init__(self, frames: Frames, template: Template, options: Options) -> None:
        self._options, self._window = options, template.window
        self._ndim, self._channels = len(template.window), template.channels
        self._batch, self.searched, self.doubt = _split_shape(
            frames.samples.shape, template, options
        )
        if self.doubt:
            warn_caller(self.doubt)
        self.before = tuple(
            {"valid": 0, "same": m // 2, "full": m - 1}[options.mode] for m in template.window
        )
        map_shape = tuple(
            {"valid": n - m + 1, "same": n, "full": n + m - 1}[options.mode]
            for n, m in zip(self.searched, template.window, strict=True)
        )
        self.padded = tuple(n + m - 1 for n, m in zip(map_shape, template.window, strict=True))
        self.layout = Layout.broadcast(self._batch, template.batch, map_shape)
        if frames.mask is not None:
            _check_mask(frames.mask, self._batch + self.searched)
        self._pads = options.mode != "valid"
        self._masked = frames.mask is not None or frames.samples.missing is not None
        self.has_missing = self._masked or (self._pads and options.boundary == "omit")
        # Slicing, reordering and padding may each copy the samples and their flags.
        copies = frames.samples.reading_copies + (len(self._batch) > 1) + self._pads
        sample = readable_dtype(frames.samples.dtype).itemsize * template.channels
        self.bytes_per_sample = copies * sample + 4 * self.has_missing
        reordered = options.channel_axis is not None or not self.layout.in_order
        self._as_given = not (
            reordered or self._pads or self._masked or frames.samples.reading_copies
        )

    def read(self, frames: Frames, box: Box) -> Chunk:
        samples, place = frames.samples, frames.samples.place
        if self._as_given and box is self.layout.whole_box:
            shape = (len(box.groups), len(box.frames), 1, *self.searched)
            return Chunk(place.reshape(samples.array, shape), None, box.groups, box.bank, box.core)
        wanted = [
            range(r.start - before, r.stop - before + m - 1)
            for r, before, m in zip(box.windows, self.before, self._window, strict=True)
        ]
        inside = tuple(
            slice(min(max(r.start, 0), n), max(min(r.stop, n), 0))
            for r, n in zip(wanted, self.searched, strict=True)
        )
        own_axes = box.batch[len(box.batch) - len(self._batch) :]
        index = _broadcast_index(own_axes, self._batch) + inside
        values = self._channels_first(place, samples.read(self._with_channels(index)))
        present = self._present(frames, index, values) if self.has_missing else None
        if self._pads:
            values = _pad(place, values, inside, wanted)
            if present is not None:
                present = _pad(place, present, inside, wanted, self._options.boundary == "zeros")
        core = tuple(
            range(c.start - w.start, c.stop - w.start)
            for c, w in zip(box.core, box.windows, strict=True)
        )
        return Chunk(
            self._grouped(place, values, box),
            None if present is None else self._grouped(place, present, box),
            box.groups,
            box.bank,
            core,
        )

    def _with_channels(self, index: tuple[slice, ...]) -> tuple[slice, ...]:
        if self._options.channel_axis is None:
            return index
        at = len(index) + 1 + self._options.channel_axis
        return (*index[:at], slice(0, self._channels), *index[at:])

    def _channels_first(self, place: Place, array: Array) -> Array:
        return channels_first(place.xp, array, self._ndim, self._options.channel_axis)

    def _present(self, frames: Frames, index: tuple[slice, ...], values: Array) -> Array:
        """Flags for `values` (*batch, C, *searched), without its channel axis."""
        (samples, mask), place = frames, frames.samples.place
        shape = (*values.shape[: -self._ndim - 1], *values.shape[-self._ndim :])
        present = place.full(shape, True, place.xp.bool)
        if samples.missing is not None:
            missing = self._channels_first(place, samples.missing[self._with_channels(index)])
            present = present & ~missing.any(axis=-self._ndim - 1)
        if mask is not None:
            own = _broadcast_index(index[len(index) - len(mask.shape) :], mask.shape)
            present = present & (place.put(mask.read(own)) != 0)
            if mask.missing is not None:
                present = present & ~place.put(mask.missing[own])
        return present

    def _grouped(self, place: Place, array: Array, box: Box) -> Array:
        """`array` with its batch axes gathered into groups and frames."""
        rank = len(self._batch)
        array = self.layout.in_engine_order(place.xp, array, rank)
        return place.reshape(array, (len(box.groups), len(box.frames), *array.shape[rank:]))


def _broadcast_index(index: tuple[slice, ...], shape: Shape) -> tuple[slice, ...]:
    return tuple(slice(0, 1) if n == 1 else s for s, n in zip(index, shape, strict=True))


def _pad(
    place: Place, array: Array, inside: tuple[slice, ...], wanted: list[range], value: bool = False
) -> Array:
    shape = (*array.shape[: -len(wanted)], *map(len, wanted))
    if shape == tuple(array.shape):
        return array
    padded = place.xp.zeros(shape, dtype=array.dtype, device=place.device)
    if value:
        padded = ~padded
    at = (slice(s.start - r.start, s.stop - r.start) for s, r in zip(inside, wanted, strict=True))
    padded[(..., *at)] = array
    return padded


def _split_shape(shape: Shape, template: Template, options: Options) -> tuple[Shape, Shape, str]:
    """The frames' batch shape and searched shape, and any doubt that they are what was meant."""
    window, axes, advice = template.window, list(shape), _colour_advice(shape, template, options)
    needed = len(window) + (options.channel_axis is not None)
    if len(shape) < needed:
        raise ValueError(
            f"frames has shape {shape}, but the template's shape {window} needs at least "
            f"{needed} axes; " + (advice or "pass ndim if the template's leading axes are a bank")
        )
    if options.channel_axis is not None:
        channels = axes.pop(options.channel_axis)
        if channels != template.channels:
            raise ValueError(
                f"frames has {channels} channels on channel_axis={options.channel_axis}, but the "
                f"template has {template.channels}; {advice or 'they must be equal'}"
            )
    batch, searched = tuple(axes[: -len(window)]), tuple(axes[-len(window) :])
    if options.mode == "valid" and any(n < m for n, m in zip(searched, window, strict=True)):
        usual = "swap the arguments, use a smaller template, or pass mode='full' or 'same'"
        raise ValueError(
            f"template {window} is larger than the frames {searched} on a searched axis; "
            + (advice or usual)
        )
    if prod(searched) == 0:
        raise ValueError(f"frames has shape {shape}; every searched axis needs a sample")
    if advice and options.ndim is None and options.channel_axis is None and min(shape[-3:-1]) >= 32:
        advice += f". If these shapes are meant as they are, pass ndim={len(window)}"
        return batch, searched, advice
    return batch, searched, ""


def _colour_advice(shape: Shape, template: Template, options: Options) -> str:
    """What to do if the shapes look like colour that is mismatched or undeclared, else ""."""
    own, axis = [*template.batch, *template.window], options.channel_axis or -1
    if max(len(shape), len(own)) < 3 and options.channel_axis is None:
        return ""
    if options.channel_axis is not None:
        own.insert(len(own) + 1 + axis, template.channels)
    ours, theirs = (
        x[axis] if len(x) >= max(3, -axis) and x[axis] in (3, 4) else 1 for x in (shape, own)
    )
    if ours == theirs == 1 or min(len(shape), len(own)) < 2:
        return ""
    if ours == theirs:
        colour = "frames and template look like colour; pass channel_axis=-1, or they are volumes"
        return colour if options.channel_axis is None else ""
    if 1 not in (ours, theirs):
        return "one looks like RGB and the other like RGBA; drop the alpha channel with [..., :3]"
    if options.channel_axis is None and len(shape) >= len(own) and own[-1] <= shape[-1]:
        return ""
    colour, grey = ("frames look", "template") if theirs == 1 else ("template looks", "frames")
    return (
        f"the {colour} like colour and the {grey} grey; make both grey, as with "
        f"[..., :3].mean(axis=-1) and no channel_axis, or both colour, with channel_axis=-1"
    )


def _check_mask(mask: Source, shape: Shape) -> None:
    if mask.dtype.kind not in "bui":
        raise TypeError(
            f"frame_mask must be boolean, True where a sample counts, but has dtype {mask.dtype}; "
            "pass frame_mask != 0"
        )
    pairs = zip(mask.shape[::-1], shape[::-1], strict=False)
    if len(mask.shape) > len(shape) or any(m not in (1, n) for m, n in pairs):
        raise ValueError(
            f"frame_mask has shape {mask.shape}, but must broadcast to {shape}, "
            "the frames' shape without any channel axis"
        )
