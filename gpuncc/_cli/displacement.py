"""``gpuncc displacement``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from gpuncc import Field, plot
from gpuncc._cli.files import check_outputs, new_figure, save_figure
from gpuncc._cli.frames import FrameFiles
from gpuncc._cli.inputs import Input
from gpuncc._cli.parser import UsageError
from gpuncc._cli.points import read_points
from gpuncc._cli.results import Block, Report
from gpuncc._cli.search import scoring_options, subpixel
from gpuncc._cli.values import for_axes
from gpuncc._plan.arguments import check_choice, check_integer
from gpuncc._read.lazy import Samples
from gpuncc._tasks.displacement import displacement, strain
from gpuncc.plot._field import components, in_units, tensor_parts

# A thousandth of a microstrain.
_STRAIN_DECIMALS = 9


def run(args: Namespace) -> None:
    _check_flags(args)
    references, frames, paths = _open(args)
    ndim, points = len(frames.shape), None
    if args.points is not None:
        points = read_points(args.points, ndim, paths, args)
    if args.component is not None:
        check_choice("--component", args.component, components(ndim))
    check_outputs({"--output": args.output, "--plot": args.plot}, paths)
    report, figure = Report(frames, args), new_figure(args.plot)
    options = scoring_options(args, frames)
    options |= {"points": points, "subpixel": subpixel(args), "warp": args.warp}
    for name in ("window", "search", "step", "guess"):
        options[name] = for_axes(getattr(args, name), ndim, f"--{name}")
    # A series has a bar that counts its frames.
    is_pair = len(frames) - (references is frames) == 1
    options |= {
        "passes": args.passes,
        "progress": is_pair and not args.quiet and sys.stderr.isatty(),
    }
    reference, field = references[0], None

    def blocks(stream: Iterator[Samples]) -> Iterator[Block]:
        nonlocal field
        for number, frame in islice(enumerate(stream), references is frames, None):
            field = displacement(reference, frame, **options)
            if args.warp is not None and field.trusted.any():
                options["guess"] = field
            yield _columns(field, number, report, args)

    with closing(report.frames(streamed=True)) as stream:
        report.write(blocks(stream))
    if figure is not None and field is not None:
        plot.displacement(
            field,
            reference,
            component=args.component,
            spacing=report.spacing,
            unit=report.unit,
            kind=args.strain or "green",
            span=args.span,
            channel_axis=options.get("channel_axis"),
            figure=figure,
        )
        save_figure(figure, args.plot)


def _check_flags(args: Namespace) -> None:
    if args.search is None and (args.warp is None or args.passes > 1):
        raise UsageError(
            "the following arguments are required: --search, unless there is --warp and one pass "
            "(see gpuncc displacement --help)"
        )
    if args.component is not None and args.plot is None:
        raise UsageError("--component chooses what --plot shows; give both, or neither")
    if args.span is not None:
        check_integer("--span", args.span, 2)
        if args.strain is None and not (args.component or "").startswith("strain"):
            raise UsageError("--span is the size of the fit for --strain; give both, or neither")


def _columns(field: Field, number: int, report: Report, args: Namespace) -> Block:
    ndim = field.center.shape[-1]
    centre = field.center.reshape(-1, ndim)
    block = report.place(np.full(len(centre), number), centre)
    block |= report.shift(field.shift.reshape(-1, ndim))
    block |= {n: getattr(field, n).ravel() for n in ("score", "peak_ratio", "valid", "trusted")}
    scaled, tensors = in_units(field, report.spacing), {}
    if scaled.gradient is not None:
        tensors["gradient"] = scaled.gradient
    if args.strain is not None:
        tensors["strain"] = strain(scaled, kind=args.strain, span=args.span)
    for name, tensor in tensors.items():
        for column, (i, j) in tensor_parts(name, ndim).items():
            if name == "gradient" or i <= j:
                block[column] = tensor[..., i, j].ravel().round(_STRAIN_DECIMALS)
    return block


def _open(args: Namespace) -> tuple[FrameFiles, FrameFiles, list[Path]]:
    """The reference, the frames to compare with it, and their files. A lone stack is both."""
    first, *others = args.frames
    alone = not others and args.reference_columns is None
    still = Input.open_other([first], args.reference_columns, args)
    moved = still if alone else Input.open(others or [first], args.columns, args)
    if not alone:
        still, moved = still.beside(moved, args), moved.beside(still, args)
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
