"""``gpuncc match``."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from math import prod
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gpuncc import Match, Matcher, Matches, Pose, Poses, plot
from gpuncc._cli.files import atomic, check_outputs, new_figure, save_figure
from gpuncc._cli.parser import UsageError
from gpuncc._cli.results import Block, Report
from gpuncc._cli.search import MatchInputs, prepare, subpixel
from gpuncc._cli.values import for_axes
from gpuncc._read.lazy import Samples

# Samples in a chunk of frames: enough to keep the threads busy, and tens of megabytes at most.
_CHUNK = 2**22
# Of a degree and of a scale, far below what the fit resolves.
_DECIMALS = 6


def run(args: Namespace) -> None:
    # Of several --roi the last counts, as with any other flag.
    (search,) = prepare(*_frames_and_template(args), (args.roi or [None])[-1:], args)
    frames, frame_mask = search.frames, search.frame_mask
    if args.map is not None and not args.map.lower().endswith(".npy"):
        raise UsageError(f"--map {args.map} must end in .npy")
    check_outputs({"--output": args.output, "--plot": args.plot, "--map": args.map}, search.paths)
    report, figure = Report(frames, args), new_figure(args.plot)
    turns = args.angles is not None or args.scales is not None
    matcher = None if turns else Matcher(search.template, **search.options)
    locate = _pose_locator(search, args) if matcher is None else _locator(matcher, search, args)
    # `find` caps the matches of a whole call, and --max-matches those of each frame.
    count = max(_CHUNK // prod(frames.shape), 1) if args.max_matches is None else 1

    def blocks(
        stream: Iterator[Samples], save: Callable[[Samples], None] | None
    ) -> Iterator[Block]:
        done = 0
        while chunk := list(islice(stream, count)):
            stacked = np.stack(chunk)
            found = locate(stacked)
            if save is not None and matcher is not None:
                save(matcher.scores(stacked, frame_mask=frame_mask))
            numbers = (
                np.arange(len(chunk)) if isinstance(found, Match | Pose) else found.batch[:, 0]
            )
            if isinstance(found, Pose | Poses):
                corner = found.center - (np.array(search.window) - 1) / 2
                block = report.place(done + numbers, found.center)
                angle = found.angle.round(_DECIMALS)
                block["angle"] = np.where(angle == -180, 180, angle)
                block |= {"scale": found.scale.round(_DECIMALS), "score": found.score}
            else:
                corner = found.position
                block = report.place(done + numbers, corner) | {"score": found.score}
                block |= report.vector("index", found.index)
            if search.corner is not None:
                block |= report.shift(corner - search.corner)
            order = np.argsort(numbers, kind="stable")
            yield {name: column[order] for name, column in block.items()}
            done += len(chunk)

    with ExitStack() as stack:
        save = None if args.map is None else stack.enter_context(_map_file(args.map, len(frames)))
        report.write(blocks(stack.enter_context(closing(report.frames(streamed=True))), save))
    if figure is not None:
        first = frames[0]
        drawn = {"matches": locate(first), "frame_mask": frame_mask, "figure": figure}
        save_figure(plot.match(first, search.template, **drawn, **search.options), args.plot)


def _frames_and_template(args: Namespace) -> tuple[list[str], str | None]:
    if args.template is not None or len(args.frames) == 1:
        return args.frames, args.template
    if len(args.frames) > 2:
        raise UsageError(
            f"match takes FRAMES and TEMPLATE, but got {len(args.frames)} files; put a pattern "
            "in quotes, or name the template with --template"
        )
    return args.frames[:1], args.frames[1]


def _pose_locator(search: MatchInputs, args: Namespace) -> Callable[[Samples], Pose | Poses]:
    from gpuncc._tasks.poses import PoseMatcher

    if len(search.window) != 2:
        raise UsageError(f"--angles and --scales are for images, not {len(search.window)} axes")
    for flag, value in (("--map", args.map), ("--min-distance", args.min_distance)):
        if value is not None:
            hint = "; use --max-overlap" * (flag != "--map")
            raise UsageError(f"{flag} does not go with --angles or --scales{hint}")
    ranges = {name: x for name in ("angles", "scales") if (x := getattr(args, name)) is not None}
    matcher = PoseMatcher(search.template, **ranges, **search.options)

    def masked(frames: Samples) -> Samples:
        if search.frame_mask is None:
            return frames
        missing = (
            ~search.frame_mask if search.frames.channels is None else ~search.frame_mask[..., None]
        )
        return np.ma.array(frames, mask=np.broadcast_to(missing, frames.shape))

    if args.threshold is None and args.max_matches is None:
        if args.max_overlap is not None:
            raise UsageError("--max-overlap needs --threshold or --max-matches")
        return lambda frames: matcher.locate(masked(frames))
    wanted = {"threshold": args.threshold or 0.0, "max_matches": args.max_matches}
    wanted |= {} if args.max_overlap is None else {"max_overlap": args.max_overlap}
    return lambda frames: matcher.find(masked(frames), **wanted)


def _locator(
    matcher: Matcher, search: MatchInputs, args: Namespace
) -> Callable[[Samples], Match | Matches]:
    if args.max_overlap is not None:
        raise UsageError("--max-overlap needs --angles or --scales; use --min-distance")
    common: dict[str, Any] = {"frame_mask": search.frame_mask, "subpixel": subpixel(args)}
    common["exhaustive"] = not args.fast
    if args.threshold is None and args.max_matches is None:
        if args.min_distance is not None:
            raise UsageError("--min-distance needs --threshold or --max-matches")
        return lambda frames: matcher.locate(frames, **common)
    return lambda frames: matcher.find(
        frames,
        threshold=args.threshold or 0.0,
        min_distance=for_axes(args.min_distance, len(search.window), "--min-distance"),
        max_matches=args.max_matches,
        **common,
    )


@contextmanager
def _map_file(name: str, count: int) -> Iterator[Callable[[Samples], None]]:
    """A .npy file that grows by chunks of maps. The map of a lone frame has no leading axis."""
    written = 0

    def save(maps: Samples) -> None:
        nonlocal written
        written += len(maps)
        # NumPy pads a header so that it can be written again with a longer first axis.
        shape = (written, *maps.shape[1:]) if count > 1 else maps.shape[1:]
        file.seek(0)
        npy.write_array_header_1_0(
            file, {"descr": maps.dtype.str, "fortran_order": False, "shape": shape}
        )
        file.seek(0, 2)
        file.write(maps.tobytes())

    with atomic(name) as file:
        yield save
