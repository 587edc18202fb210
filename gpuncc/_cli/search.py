"""What `match` and `track` share: frames, a template for them, and the options of the search."""

from argparse import Namespace
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._backend import Shape
from gpuncc._cli.frames import FrameFiles
from gpuncc._cli.inputs import Input
from gpuncc._cli.parser import UsageError
from gpuncc._cli.roi import Region, resolve
from gpuncc._engines.interface.options import Options, Subpixel
from gpuncc._read.lazy import Samples


@dataclass(frozen=True)
class MatchInputs:
    """The inputs of one search.

    Attributes
    ----------
    corner
        Where --roi starts, or None without it.
    options
        Keywords for `Matcher`.
    paths
        Every file that is read.
    from_first_frame
        Whether the template was cut from the first of `frames`, so that it starts at `corner`.
    """

    frames: FrameFiles
    template: Samples
    window: Shape
    corner: tuple[int, ...] | None
    frame_mask: Samples | None
    options: dict[str, Any]
    paths: list[Path]
    from_first_frame: bool


def scoring_options(args: Namespace, frames: FrameFiles) -> dict[str, Any]:
    """The flags that are `Matcher`'s options of the same name. The rest keep its defaults."""
    given = {option.name: getattr(args, option.name, None) for option in fields(Options)}
    given |= {"ndim": len(frames.shape), "channel_axis": None if frames.channels is None else -1}
    return {name: value for name, value in given.items() if value is not None}


def subpixel(args: Namespace) -> Subpixel:
    return None if args.subpixel == "none" else args.subpixel


def prepare(
    names: list[str], template_name: str | None, regions: list[Region | None], args: Namespace
) -> list[MatchInputs]:
    """A search for each region, where None is the whole template. They share one `frames`."""
    if template_name is None and args.roi is None and args.template_columns is None:
        raise UsageError(
            "no template: give a region of the first frame, like --roi 28:60,32:64 "
            "(rows, then columns), or a file with --template"
        )
    searched = origin = Input.open(names, args.columns, args)
    if template_name is not None or args.template_columns is not None:
        own = names if template_name is None else [template_name]
        origin = Input.open_other(own, args.template_columns, args)
        searched, origin = searched.beside(origin, args), origin.beside(searched, args)
    # As in frame[10:20, 30:40, :], where the last range is the colour.
    regions = [
        r[:-1] if r and len(r) == 3 and r[-1] == slice(None) and origin.stack.color else r
        for r in regions
    ]
    ndim = _searched_axes(origin, regions, args)
    frames = FrameFiles(searched, ndim, args)
    source = FrameFiles(origin, ndim, args, whole=True)
    frames.share_channels(source)
    first = frames.numbers[0] if origin is searched else None
    number = _template_frame(source, first or 0, args)
    frame, opacity = source[number], source.opacity(number)

    paths = searched.paths + origin.paths
    mask = None if args.mask is None else read_mask(args.mask, paths, args)
    frame_mask = None
    if args.frame_mask is not None:
        frame_mask = read_mask(args.frame_mask, paths, args) != 0
        require_shape(frame_mask, f"--frame-mask {args.frame_mask}", frames.shape)
    searches = []
    for region in regions:
        box = resolve(region or (slice(None),) * ndim, source.shape, source.name)
        window = tuple(span.stop - span.start for span in box)
        if args.mode in (None, "valid") and np.greater(window, frames.shape).any():
            raise ValueError(
                f"the template is {window}, larger than the frames of {frames.name}, "
                f"{frames.shape}; name the frames first, cut the template with --roi, or pass "
                "--mode full"
            )
        options = scoring_options(args, frames)
        if mask is not None:
            require_shape(mask, f"--mask {args.mask}", window, source.shape)
            options["mask"] = mask if mask.shape == window else mask[box]
        elif opacity is not None and np.ptp(opacity[box]):
            options["mask"] = opacity[box].astype(np.float32)
        corner = tuple(span.start for span in box) if region else None
        template = np.array(frame[box])
        searches.append(
            MatchInputs(
                frames, template, window, corner, frame_mask, options, paths, number == first
            )
        )
    return searches


def _searched_axes(origin: Input, regions: list[Region | None], args: Namespace) -> int:
    counts = {len(region) for region in regions if region}
    if len(counts) > 1:
        raise UsageError("each --roi must have the same number of axes")
    ndim = max(counts, default=args.ndim) or origin.rank(args) - (args.template_frame is not None)
    if args.ndim not in (None, ndim):
        raise UsageError(f"--ndim is {args.ndim}, but --roi has {ndim} axes; leave --ndim out")
    if not 1 <= ndim <= 3:
        raise ValueError(
            f"the template {origin.name} has shape {origin.stack.shape}, but 1 to 3 axes can be "
            "searched; cut it with --roi"
        )
    return ndim


def _template_frame(source: FrameFiles, default: int, args: Namespace) -> int:
    count, number = len(source), args.template_frame
    if number is None and args.roi is None and count > 1:
        raise ValueError(f"{source.name} holds {count} templates; choose one with --template-frame")
    if not -count <= (number or 0) < count:
        raise ValueError(f"--template-frame is {number}, but {source.name} has 0 to {count - 1}")
    return default if number is None else number % count


def read_mask(name: str, paths: list[Path], args: Namespace) -> Samples:
    """Floats as they are, and integers as flags. The mask's files are added to `paths`."""
    source = Input.open_plain([name], None, args)
    paths += source.paths
    mask = np.asarray(source.stack)
    if source.sliced:
        mask = FrameFiles(source, source.rank(args), args)[0]
    elif source.stack.color:
        painted = mask[..., : mask.shape[-1] - source.stack.alpha].max(axis=-1)
        # A shape on a transparent ground is its own mask, whatever its colour.
        mask = mask[..., -1] if source.stack.alpha and np.ptp(mask[..., -1]) else painted
    return mask if mask.dtype.kind == "f" else mask != 0


def require_shape(mask: Samples, name: str, *shapes: Shape) -> None:
    if mask.shape not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{name} has shape {mask.shape}, but must have {wanted}")
