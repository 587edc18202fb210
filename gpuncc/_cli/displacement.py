"""``gpuncc displacement``."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from gpuncc import displacement, plot
from gpuncc._cli.files import check_outputs, new_figure, save_figure
from gpuncc._cli.frames import FrameFiles, Input
from gpuncc._cli.results import Block, Report
from gpuncc._cli.search import scoring_options, subpixel
from gpuncc._cli.values import for_axes
from gpuncc._read.stack import Samples


def run(args: Namespace) -> None:
    references, frames, paths = _open(args)
    ndim, points = len(frames.shape), None
    if args.points is not None:
        points = _read_points(ndim, paths, args)
    check_outputs({"--output": args.output, "--plot": args.plot}, paths)
    report, figure = Report(frames, args), new_figure(args.plot)
    options = scoring_options(args, frames)
    options |= {"points": points, "subpixel": subpixel(args)}
    for name in ("window", "search", "step"):
        options[name] = for_axes(getattr(args, name), ndim, f"--{name}")
    reference, field = references[0], None

    def blocks(stream: Iterator[Samples]) -> Iterator[Block]:
        nonlocal field
        for number, frame in islice(enumerate(stream), references is frames, None):
            field = displacement(reference, frame, **options)
            centre = field.center.reshape(-1, ndim)
            block = report.place(np.full(len(centre), number), centre)
            block |= report.shift(field.shift.reshape(-1, ndim))
            yield block | {n: getattr(field, n).ravel() for n in ("score", "peak_ratio", "valid")}

    with closing(report.frames(streamed=True)) as stream:
        report.write(blocks(stream))
    if figure is not None and field is not None:
        plot.displacement(field, reference, channel_axis=options.get("channel_axis"), figure=figure)
        save_figure(figure, args.plot)


def _open(args: Namespace) -> tuple[FrameFiles, FrameFiles, list[Path]]:
    """The reference, the frames to compare with it, and their files. A lone stack is both."""
    first, *others = args.frames
    alone = not others and args.reference_columns is None
    still = Input.open_other([first], args.reference_columns, args)
    moved = still if alone else Input.open(others or [first], args.columns, args)
    given = max(len(values or ()) for values in (args.window, args.search, args.step))
    # A lone image is not taken as a stack of signals unless the flags say so.
    rank = 0 if args.ndim or given > 1 else still.rank(args)
    ndim = args.ndim or (
        given if given > 1 else rank - (alone and (rank > 2 or bool(args.columns)))
    )
    if not 1 <= ndim <= 3:
        raise ValueError(
            f"{still.name} has shape {still.stack.shape}, but 1 to 3 axes can be searched; "
            "give one frame as the reference"
        )
    references = FrameFiles(still, ndim, args)
    frames = references if alone else FrameFiles(moved, ndim, args)
    frames.share_channels(references)
    if alone and len(frames) == 1:
        raise ValueError(f"{still.name} is one frame; name the moved frame after it")
    if not alone and len(references) > 1:
        raise ValueError(
            f"the reference {still.name} holds {len(references)} frames; give one frame, or the "
            "stack alone to compare each frame with its first"
        )
    if frames.shape != references.shape:
        raise ValueError(
            f"{moved.name} has frames of {frames.shape}, but the reference {still.name} is "
            f"{references.shape}; they must have one shape"
        )
    return references, frames, still.paths + moved.paths


def _read_points(ndim: int, paths: list[Path], args: Namespace) -> Samples:
    source = Input.open([args.points], None, args)
    paths += source.paths
    points = np.asarray(source.stack)
    if points.ndim == 1 and ndim in (1, len(points)):
        points = points.reshape(-1, ndim)
    if points.shape[1:] != (ndim,):
        raise ValueError(
            f"--points {args.points} has shape {points.shape}, but needs {ndim} columns, "
            "one for each searched axis"
        )
    return points
