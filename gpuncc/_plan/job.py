"""One kind of call, planned once: its engine, its chunks, and how their results are joined."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np

from gpuncc._backend import HOST, Array, Place, Shape, require_room, usable_cores
from gpuncc._backend.cache import Cache
from gpuncc._backend.cuda import working_place
from gpuncc._backend.memory import is_out_of_memory, scratch_budget
from gpuncc._backend.relay import Relay, Transfer
from gpuncc._backend.source import readable_dtype
from gpuncc._backend.warn import warn_caller
from gpuncc._engines import engine_for
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import Chunk, Problem, Replaying, Scorer
from gpuncc._math.local_peaks import Candidates
from gpuncc._math.peaks import Peaks
from gpuncc._plan.chunks import Chunker
from gpuncc._plan.frames import Frames, Reader
from gpuncc._plan.layout import Box
from gpuncc._plan.out import ResultMemory, checked_out, is_plain
from gpuncc._plan.template import Template

# The spectra of a template for a tile that fills the level 2 cache, in float64 and a few channels.
_KEPT_BYTES = 2**22

_job_shapes = Cache(64, 0)


class JobShape(NamedTuple):
    """What follows from shapes, dtypes and options alone, and so serves any template."""

    reader: Reader
    frame_dtype: np.dtype[Any]
    precision: str
    is_complex: bool
    arrangement: tuple[int, ...]


class Job:
    """Holds no frames, so one job serves every call with the same `Frames.signature`.

    Attributes
    ----------
    place
        Where the frames are, and the results go. The work is done on ``problem.place``.
    before
        A map index less this is a position.
    """

    def __init__(
        self, frames: Frames, template: Template, options: Options, part: str, cache: Cache
    ) -> None:
        self.place = frames.samples.place
        shared = _job_shape(frames, template, options)
        self._reader = shared.reader
        self.layout, self.before = self._reader.layout, self._reader.before
        if not self.place.has_float64():
            raise TypeError(f"frames is on {self.place.name}, which has no float64; move it")
        place = working_place(options.device, self.place)
        if place is not HOST:
            _refuse_long_doubles(place, frames=frames.samples.dtype, template=template.dtype)
        relayed = place is not self.place and place != self.place
        templates, weights, broken = self._arranged(template, place)
        self.problem = Problem(
            templates=templates,
            weights=weights,
            broken=broken,
            place=place,
            options=options,
            frame_dtype=shared.frame_dtype,
            precision=shared.precision,
            is_complex=shared.is_complex,
            part=part,
            has_missing=self._reader.has_missing,
            workers=options.workers or usable_cores(),
            cache=cache,
            arrangement=shared.arrangement,
            budget=scratch_budget(place, options.max_memory),
        )
        # Jobs on a GPU's frames are one to a stream. This one may be called from any.
        if relayed:
            place.wait()
        self._score_dtype = self.problem.score_dtype
        portable = options.method != "auto"
        self._engine: Scorer = engine_for("scores", place, self.problem, portable=portable)
        self._relay = Relay(self.place, place) if relayed else None
        self._chunker = Chunker(self._reader, self.problem, self._engine, relayed=relayed)
        self._replay: Callable[[Array], Peaks | None] | None = None
        self._rescore: Callable[[Chunk, Array], None] | None = None
        self._searches = 0

    def candidates(
        self, frames: Frames, threshold: float, margin: float
    ) -> Iterator[tuple[Box, Candidates]]:
        """Each box with its candidates, numbered as in the whole batch and map.

        They come in the order of `Layout.boxes`, or where memory runs out of `Layout.halves`.
        """
        # They are on the host already, so a relay has nothing to bring back.
        waiting: deque[Candidates] = deque()

        def search(_box: Box, chunk: Chunk) -> list[Array]:
            waiting.append(self._engine.candidates(chunk, threshold, margin))
            return []

        for box, _ in self._run(frames, (1,) * len(self.before), search):
            found = waiting.popleft()
            if box is not self.layout.whole_box or not self.layout.in_order:
                numbers, origin = self.layout.map_numbers(box), [r.start for r in box.windows]
                found = Candidates(numbers[found.map_number], found.window + origin, *found[2:])
            yield box, found

    def scores(self, frames: Frames, out: Any = None, memory: ResultMemory | None = None) -> Array:
        """All the maps, (*batch, *map), in `out` if it is given."""
        place, layout = self.place, self.layout
        shape, dtype = layout.batch + layout.map_shape, self._score_dtype
        if out is None:
            size = prod(shape) * dtype.itemsize
            remedy = "use locate or find, or pass a memory map as out"
            require_room(place, size, f"a result of shape {shape}", remedy)
            result = (memory if memory and place is HOST else place).empty(
                shape, place.dtype(dtype)
            )
        else:
            target = checked_out(out, shape, dtype, frames.samples)
            result = target.array
        # Engines write straight into a result that is laid out as they work.
        direct = None
        if self._relay is None and layout.in_order and is_plain(result):
            direct = result.reshape(layout.whole[:3] + layout.map_shape)

        def unwritten(box: Box, chunk: Chunk) -> list[Array]:
            spans = (box.groups, box.frames, box.bank, *box.windows)
            view = None if direct is None else direct[_slices(spans)]
            maps = self._engine.scores(chunk, view)
            return [] if maps is view else [maps]

        if direct is None or not self._scores_at_once(frames, direct):
            for box, maps in self._run(frames, None, unwritten):
                if maps:
                    at = (*box.batch, *_slices(box.windows), ...)
                    result[at] = self.in_batch_order(maps[0], box)
                del maps
        if out is not None:
            # Handing a tensor back is what makes its library's stream wait for ours.
            target.restore(result)
        return result

    def _scores_at_once(self, frames: Frames, out: Array) -> bool:
        """Whether one chunk could fill `out`."""
        if (box := self._chunker.only_box()) is None:
            return False
        try:
            if (maps := self._engine.scores(self._reader.read(frames, box), out)) is not out:
                out[...] = maps
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return False
        return True

    def can_rescore(self) -> bool:
        """Whether `rescore` would work, and the job is small enough to keep for it."""
        engine, problem = cast(Replaying, self._engine), self.problem
        return (
            hasattr(engine, "rescorer")
            and engine.rescores()
            and self.layout.in_order
            and self._chunker.only_box() is not None
            and not self._reader.doubt
            and problem.cache.nbytes <= _KEPT_BYTES
        )

    def rescore(self, frames: Frames) -> Array:
        """`scores`, after the template's values have changed, of frames with the same strides."""
        layout, chunk = self.layout, self._reader.read(frames, self.layout.whole_box)
        result = np.empty(layout.batch + layout.map_shape, self._score_dtype)
        if self._rescore is None:
            maps = result.reshape(layout.whole[:3] + layout.map_shape)
            self._rescore = cast(Replaying, self._engine).rescorer(chunk, maps)
        self._rescore(chunk, result)
        return result

    def peaks(self, frames: Frames) -> Peaks:
        """The best window of each map, with shapes (*batch, ...) and as positions in the frame."""
        if self._replay is not None and (found := self._replay(frames.samples.array)):
            return found
        place, layout, xp = self.place, self.layout, self.place.xp
        if (box := self._chunker.only_box()) is not None:
            try:
                return self._peaks_at_once(frames, box)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
        ndim = len(layout.map_shape)
        shapes = ((*layout.batch, ndim), (*layout.batch, ndim), layout.batch)
        require_room(place, prod(layout.batch) * (16 * ndim + 8), "the result", "use fewer frames")
        dtypes = (xp.int64, xp.float64, place.dtype(self._score_dtype))
        best = Peaks(*map(place.empty, shapes, dtypes))
        for box, arrays in self._run(frames, (1,) * ndim, lambda _, c: self._engine.peaks(c)):
            index, position, score = self._placed(arrays, box)
            at = (*box.batch, ...)
            if any(r.start for r in box.core):
                better = (score > best.score[at]) | (xp.isnan(best.score[at]) & ~xp.isnan(score))
                index = xp.where(better[..., None], index, best.index[at])
                position = xp.where(better[..., None], position, best.position[at])
                score = xp.where(better, score, best.score[at])
            best.index[at], best.position[at], best.score[at] = index, position, score
        return best

    def _peaks_at_once(self, frames: Frames, box: Box) -> Peaks:
        chunk = self._reader.read(frames, box)
        found = self._engine.peaks(chunk)
        if any(self.before) or not self.layout.in_order:
            return self._placed(found, box)
        # A replay is set up only for a job that has come twice.
        self._searches += 1
        if self._searches == 2 and not frames.samples.lazy:
            self._set_up_replay(frames, chunk, box)
        return Peaks(*[self.place.reshape(x, self.layout.batch + x.shape[3:]) for x in found])

    def _set_up_replay(self, frames: Frames, chunk: Chunk, box: Box) -> None:
        if hasattr(engine := cast(Replaying, self._engine), "replays") and engine.replays(chunk):
            held = np.empty(frames.samples.shape, frames.samples.dtype)
            chunk = self._reader.read(Frames.adopt(held), box)
            # Reading may have converted or padded the samples, which a replay would not repeat.
            if np.may_share_memory(chunk.frames, held):
                self._replay = engine.replay(held, chunk, self.layout.batch)

    def _placed(self, found: Sequence[Array], box: Box) -> Peaks:
        """An engine's peaks with the box's own batch axes, and as positions in the frame."""
        xp = self.place.xp
        index, position, score = (self.in_batch_order(array, box) for array in found)
        origin = [r.start - before for r, before in zip(box.windows, self.before, strict=True)]
        if any(origin):
            # Python numbers, since an upload would wait for the device.
            index, position = (
                xp.stack([array[..., axis] + shift for axis, shift in enumerate(origin)], axis=-1)
                for array in (index, position)
            )
        return Peaks(index, position, score)

    def in_batch_order(self, array: Array, box: Box) -> Array:
        """An engine's (G, B, K, ...) array, with the box's own batch axes."""
        xp, order = self.place.xp, self.layout.order
        lengths = [s.stop - s.start for s in box.batch]
        if self.layout.in_order:
            return xp.reshape(array, (*lengths, *array.shape[3:]))
        array = xp.reshape(array, (*(lengths[axis] for axis in order), *array.shape[3:]))
        back = [order.index(axis) for axis in range(len(order))]
        return xp.permute_dims(array, (*back, *range(len(order), array.ndim)))

    def _run(
        self, frames: Frames, halo: Shape | None, work: Callable[[Box, Chunk], Sequence[Array]]
    ) -> Iterator[tuple[Box, Sequence[Array]]]:
        """Each box with the arrays that `work` makes of it, at the frames' place."""
        halo, relay = halo or (0,) * len(self.before), self._relay
        read = partial(self._reader.read, frames)
        if relay is None:
            return self._chunker.run(halo, lambda box: work(box, read(box)))

        def start(box: Box) -> Transfer:
            samples, present, *rest = read(box)
            return relay.start(lambda *moved: work(box, Chunk(*moved, *rest)), samples, present)

        return relay.collect(self._chunker.run(halo, start))

    def _arranged(self, template: Template, place: Place) -> list[Array]:
        """Its values, weights and broken flags on `place`, as (G, K, ...)."""
        layout, rank = self.layout, len(template.batch)
        arrays = [template.values, template.weights, template.broken]
        with place.active():
            for k, array in enumerate(arrays):
                if array is not None:
                    array = layout.in_engine_order(place.xp, place.put(array), rank)
                    shape = (layout.whole.groups, layout.whole.bank, *array.shape[rank:])
                    arrays[k] = place.reshape(array, shape)
        return arrays


def _job_shape(frames: Frames, template: Template, options: Options) -> JobShape:
    is_new = False

    def work_out() -> JobShape:
        nonlocal is_new
        reader, dtypes = Reader(frames, template, options), (frames.samples.dtype, template.dtype)
        layout, is_new = reader.layout, True
        return JobShape(
            reader=reader,
            frame_dtype=readable_dtype(frames.samples.dtype),
            precision=working_precision(options, *dtypes),
            is_complex=any(dtype.kind == "c" for dtype in dtypes),
            arrangement=tuple(axis - len(layout.batch) for axis in layout.group_axes),
        )

    kind = template.batch, template.channels, template.window, template.dtype
    shared = _job_shapes.get((frames.signature[1:], kind, options), work_out)
    if shared.reader.doubt and not is_new:
        warn_caller(shared.reader.doubt)
    return shared


def _refuse_long_doubles(place: Place, **dtypes: np.dtype[Any]) -> None:
    for name, dtype in dtypes.items():
        if dtype.char in "gG":
            raise TypeError(
                f"{name} has dtype {dtype}, which {place.name} lacks; cast it to "
                f"{'complex128' if dtype.kind == 'c' else 'float64'}, or pass device='cpu'"
            )


def working_precision(options: Options, *dtypes: np.dtype[Any]) -> str:
    """The option `dtype`, or else float32 if that holds all of `dtypes` exactly."""
    narrow = all(dtype.itemsize <= {"f": 4, "c": 8}.get(dtype.kind, 2) for dtype in dtypes)
    return options.dtype or ("float32" if narrow else "float64")


def _slices(spans: tuple[range, ...]) -> tuple[slice, ...]:
    return tuple(slice(r.start, r.stop) for r in spans)
