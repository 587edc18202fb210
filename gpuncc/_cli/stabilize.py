"""``gpuncc stabilize``."""

import sys
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuncc import plot
from gpuncc._cli.files import atomic, check_outputs, new_figure, save_figure
from gpuncc._cli.frames import FrameFiles
from gpuncc._cli.inputs import Input
from gpuncc._cli.movie import TIFF_ENDINGS, FrameStack, MovieSink, write_header
from gpuncc._cli.parser import UsageError
from gpuncc._cli.results import Report
from gpuncc._cli.search import read_mask, require_shape, scoring_options
from gpuncc._cli.values import for_axes
from gpuncc._read.lazy import Samples
from gpuncc._tasks.stabilize import stabilize

_MOVIES, _TABLES = (*TIFF_ENDINGS, ".npy"), (".csv", ".tsv", ".json")


def run(args: Namespace) -> None:
    source = Input.open(args.frames, args.columns, args)
    frames, paths = _frames(source, args), list(source.paths)
    ndim, reference = len(frames.shape), _reference(source, frames, paths, args)
    options = scoring_options(args, frames) | {"fill": args.fill}
    for name in ("max_shift", "highpass"):
        options[name] = for_axes(getattr(args, name), ndim, f"--{name.replace('_', '-')}")
    if args.mask is not None:
        options["mask"] = read_mask(args.mask, paths, args)
        require_shape(options["mask"], f"--mask {args.mask}", frames.shape)
    movie, table = _outputs(args)
    named = {"--output": args.output, "--shifts": None if args.shifts == "-" else args.shifts}
    check_outputs(named | {"--plot": args.plot}, paths)
    report = Report(frames, Namespace(**vars(args) | {"output": table}))
    figure, stack = new_figure(args.plot), FrameStack(frames)

    with nullcontext() if movie is None else atomic(movie) as file:
        if file is not None:
            write_header(file, Path(movie or "").suffix.lower(), stack, frames)
        out = MovieSink(file, stack, summed=figure is not None)
        progress = not args.quiet and sys.stderr.isatty()
        steady = stabilize(stack, reference, out=out, progress=progress, **options)
    block = report.frame(np.arange(len(frames))) | report.shift(steady.shift)
    report.write([block | {"score": steady.score, "lost": steady.lost}])
    if figure is not None:
        plot.stabilize(
            replace(steady, frames=out.mean[None], shift=steady.shift * (report.spacing or 1)),
            stack,
            unit="pixels" if report.spacing is None else report.unit,
            channel_axis=options.get("channel_axis"),
            figure=figure,
        )
        save_figure(figure, args.plot)


def _frames(source: Input, args: Namespace) -> FrameFiles:
    rank = source.rank(args)
    # An image is not taken as a stack of signals unless the flags say so.
    ndim = args.ndim or (1 if args.columns else min(max(rank - 1, 2), 3))
    frames = FrameFiles(source, ndim, args)
    if frames.count == 1 and args.reference is None:
        raise ValueError(
            f"{source.name} is one frame, so it has no motion; name more frames or a --reference, "
            "or pass --ndim 1 if its rows are signals"
        )
    return frames


def _reference(
    source: Input, frames: FrameFiles, paths: list[Path], args: Namespace
) -> Samples | None:
    ndim, number = len(frames.shape), args.reference_frame
    if number is not None:
        if not -frames.count <= number < frames.count:
            raise ValueError(
                f"--reference-frame is {number}, but {source.name} has 0 to {frames.count - 1}"
            )
        return FrameFiles(source, ndim, args, whole=True)[number]
    if args.reference is None:
        return None
    still = Input.open_other([args.reference], None, args)
    paths += still.paths
    given = FrameFiles(still, ndim, args, whole=True)
    if (len(given), given.shape) != (1, frames.shape):
        raise ValueError(
            f"--reference {still.name} has shape {still.stack.shape}, but must be one frame of "
            f"{frames.shape}"
        )
    if frames.channels is not None and given.channels is None:
        raise ValueError(f"--reference {still.name} is grey, but the frames are not; pass --grey")
    frames.share_channels(given)
    return given[0]


def _outputs(args: Namespace) -> tuple[str | None, str | None]:
    """The names of the movie and of the table."""
    suffix = Path(args.output or "").suffix.lower()
    if args.shifts is not None and Path(args.shifts).suffix.lower() in _MOVIES:
        raise UsageError(f"--shifts {args.shifts} must end in .csv or .json; -o takes the movie")
    if args.output is None or suffix in _MOVIES:
        return args.output, args.shifts
    if args.shifts is None and (suffix in _TABLES or args.output == "-"):
        return None, args.output
    raise UsageError(
        f"--output {args.output} must end in .tif or .npy; --shifts takes the table, and --plot "
        "a picture"
    )
