"""``gpuncc track``."""

from argparse import Namespace
from contextlib import closing
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from gpuncc import Track, plot, track
from gpuncc._cli.files import check_outputs, new_figure, save_figure
from gpuncc._cli.parser import UsageError
from gpuncc._cli.results import Report
from gpuncc._cli.search import MatchInputs, prepare, subpixel
from gpuncc._cli.values import for_axes


def run(args: Namespace) -> None:
    searches = prepare(args.frames, args.template, args.roi or [None], args)
    frames, count, ndim = searches[0].frames, len(searches), len(searches[0].window)
    if count > 1 and args.start is not None:
        raise UsageError("--start is one position, but there are several --roi; leave it out")
    check_outputs({"--output": args.output, "--plot": args.plot}, searches[0].paths)
    report, figure = Report(frames, args), new_figure(args.plot)
    # Regions of one size share a pass over the frames.
    columns: dict[int, list[Any]] = {}
    for window in dict.fromkeys(search.window for search in searches):
        group = {k: search for k, search in enumerate(searches) if search.window == window}
        fields = astuple(_follow(list(group.values()), report, args))
        columns |= {k: [field[:, i] for field in fields] for i, k in enumerate(group)}
    path = Track(*(np.stack(x, axis=1) for x in zip(*map(columns.get, range(count)), strict=True)))

    number, target = np.indices(path.lost.shape).reshape(2, -1)
    place = report.place(number, path.position.reshape(-1, ndim))
    block = {"frame": place["frame"]} | ({"target": target} if count > 1 else {}) | place
    block |= {"score": path.score.ravel(), "lost": path.lost.ravel()}
    report.write([block | report.shift(path.shift.reshape(-1, ndim))])
    if figure is not None:
        shown = int(np.argmin(path.lost.all(axis=1)))
        plot.track(
            replace(path, shift=path.shift * (report.spacing or 1)),
            np.stack(list(frames)) if ndim == 1 else frames[shown],
            [search.window for search in searches],
            unit="pixels" if report.spacing is None else report.unit,
            channel_axis=searches[0].options.get("channel_axis"),
            figure=figure,
        )
        save_figure(figure, args.plot)


def _follow(searches: list[MatchInputs], report: Report, args: Namespace) -> Track:
    """(T, K, ...) for K templates of one size."""
    first, ndim = searches[0], len(searches[0].window)
    start: Any = for_axes(args.start, ndim, "--start")
    origin = start or (first.corner and [search.corner for search in searches])
    # A region of another frame or file says nothing about where the template is at first.
    if first.from_first_frame and args.max_step is not None:
        start = origin
    options, masks = first.options, [search.options.get("mask") for search in searches]
    if any(mask is not None for mask in masks):
        whole = np.ones(first.window, bool)
        options = options | {"mask": np.stack([whole if x is None else x for x in masks])}
    with closing(report.frames(streamed=False)) as stream:
        path = track(
            stream,
            np.stack([search.template for search in searches]),
            start=start,
            max_step=for_axes(args.max_step, ndim, "--max-step"),
            min_score=args.min_score,
            adapt=args.adapt,
            subpixel=subpixel(args),
            frame_mask=first.frame_mask,
            **options,
        )
    return path if origin is None else replace(path, shift=path.position - origin)
