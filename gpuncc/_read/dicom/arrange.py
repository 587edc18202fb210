"""Sorting DICOM frames into times and slices, and saying where they do not fit."""

import filecmp
from collections import Counter
from typing import NamedTuple

import numpy as np

from gpuncc._read.axes import missing_numbers
from gpuncc._read.dicom.geometry import Plane, in_time_order
from gpuncc._read.faults import listing, warn
from gpuncc._read.keys import choose_key
from gpuncc._read.options import ReadOptions

# Scanners round positions to a few decimals of a millimetre, and directions to a few of a cosine.
_SAME_DEPTH, _SAME_DIRECTION = 0.02, 0.01
# Gaps that differ by less than this share are one spacing, rounded.
_EVEN = 0.05
# Slices never overlap by more than three quarters, so nearer frames are one slice that moves.
_NEAREST = 0.25
# The key for every frame in the order of its clocks, with no regard to kinds or slices.
UNSORTED = "all"
_CONTRASTS = (
    ("MRDiffusionSequence", "DiffusionBValue"),
    ("MRModifierSequence", "InversionTime"),
    ("MRTimingAndRelatedParametersSequence", "FlipAngle"),
)


class Arrangement(NamedTuple):
    """The frames of each time, slice by slice; and the gap between slices, if it is even."""

    volumes: list[list[Plane]]
    gap: float | None = None


def select(name: object, planes: list[Plane], options: ReadOptions) -> list[Plane]:
    """The frames of one series and one kind of image, in the order of their clocks."""
    planes = in_time_order(_without_copies(name, planes))
    if options.key == UNSORTED:
        return planes
    labels = _labels(planes)
    counts = Counter(labels)
    series = Counter(plane.get("", "SeriesInstanceUID") for plane in planes)
    if len(counts) == len(planes) > 1 and "series" not in labels[0] and options.key not in counts:
        # Each may well be a frame of its own, as with a plane that turns.
        warn(f"{name} holds images that differ ({listing(labels)}); they are taken as frames")
    elif len(counts) > 1 or (options.key is not None and not options.key_is_hint):
        if options.key is None or (options.key_is_hint and options.key not in counts):
            held = (
                f"{len(series)} DICOM series" if "series" in labels[0] else "several kinds of image"
            )
            examples = {label: plane.path.name for label, plane in zip(labels, planes, strict=True)}
            listed = listing((f"{k!r}: {n} like {examples[k]}" for k, n in counts.items()), 12)
            raise ValueError(
                f"{name} holds {held} ({listed}); choose one with --key or key=, or give a pattern"
            )
        shape = (planes[0].header.Rows, planes[0].header.Columns)
        key = choose_key(name, {label: (n, *shape) for label, n in counts.items()}, options)
        uid = planes[labels.index(key)].get("", "SeriesInstanceUID")
        _report_gaps(name, [p for p in planes if p.get("", "SeriesInstanceUID") == uid])
        return [plane for plane, label in zip(planes, labels, strict=True) if label == key]
    _report_gaps(name, planes)
    for group, attribute in _CONTRASTS:
        if len({str(plane.get(group, attribute)) for plane in planes}) > 1:
            warn(f"the frames of {name} differ in {attribute}, so their contrast changes")
    return planes


def _without_copies(name: object, planes: list[Plane]) -> list[Plane]:
    firsts: dict[object, Plane] = {}
    copies = {
        plane.path: None
        for plane in planes
        if plane.frame == 0
        and (first := firsts.setdefault(plane.header.get("SOPInstanceUID"), plane)) is not plane
        and filecmp.cmp(first.path, plane.path, shallow=False)
    }
    if copies:
        warn(f"{name} holds copies, which are left out: {listing(path.name for path in copies)}")
    return [plane for plane in planes if plane.path not in copies]


def _labels(planes: list[Plane]) -> list[str]:
    """For each frame, the traits in which frames differ: a word that serves as a key."""
    traits = [
        plane.traits() | {"plane": n}
        for plane, n in zip(planes, _orientations(planes), strict=True)
    ]
    uids = list(dict.fromkeys(plane.get("", "SeriesInstanceUID") for plane in planes))
    # Some scanners make each time point a series of its own.
    if 1 < len(uids) < len({plane.path for plane in planes}):
        numbers = {p.get("", "SeriesInstanceUID"): p.get("", "SeriesNumber") for p in planes}
        if len(set(numbers.values()) - {None}) < len(uids):
            numbers = {uid: number for number, uid in enumerate(uids, 1)}
        series = [numbers[plane.get("", "SeriesInstanceUID")] for plane in planes]
        traits = [{"series": number} | own for number, own in zip(series, traits, strict=True)]
    labels = [""] * len(planes)
    for trait in traits[0]:
        longer = [f"{label}-{trait}{own[trait]}" for label, own in zip(labels, traits, strict=True)]
        # A trait that tells no more frames apart would only lengthen the key.
        if len(set(longer)) > len(set(labels)):
            labels = longer
    return [label[1:].replace(" ", "") or UNSORTED for label in labels]


def _orientations(planes: list[Plane]) -> list[int]:
    """A number for each frame's orientation, from 1."""
    seen, numbers = np.empty((0, 6)), []
    for plane in planes:
        own = np.zeros(6) if plane.directions is None else plane.directions.ravel()
        if not (alike := abs(seen - own).max(axis=1) < _SAME_DIRECTION).any():
            seen, alike = np.vstack([seen, own]), np.append(alike, True)
        numbers.append(int(alike.argmax()) + 1)
    return numbers


def _report_gaps(name: object, planes: list[Plane]) -> None:
    for group, counter in (
        ("", "InstanceNumber"),
        ("", "TemporalPositionIdentifier"),
        ("FrameContentSequence", "TemporalPositionIndex"),
    ):
        numbers = [plane.get(group, counter) for plane in planes]
        if None not in numbers and (absent := missing_numbers(list(map(int, numbers)))):
            warn(f"{name} has a gap: no image has the {counter} {listing(absent)}")
            return


def arrange(name: object, planes: list[Plane], options: ReadOptions) -> Arrangement:
    """Frames that are in the order of their clocks, as volumes.

    The slices of a volume are often acquired interleaved, so they go by position instead.
    """
    in_turn = Arrangement([[plane] for plane in planes])
    placed = all(plane.depth is not None for plane in planes)
    depths = np.array([plane.depth if placed else plane.slice_number for plane in planes], float)
    if options.key == UNSORTED or np.isnan(depths).any() or len(set(_orientations(planes))) > 1:
        return in_turn
    order = np.argsort(depths, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(depths[order]) > _SAME_DEPTH) + 1)
    if len(groups) == 1:
        return in_turn
    levels = np.array([depths[group].mean() for group in groups])
    gaps, counts = np.diff(levels), list(map(len, groups))
    even = np.ptp(gaps) < _EVEN * gaps.mean()
    thickness = float(planes[0].get("PixelMeasuresSequence", "SliceThickness") or 1)
    moments = {plane.get("FrameContentSequence", "TemporalPositionIndex") for plane in planes}
    if len(moments) == len(planes) or (not even and gaps.min() < _NEAREST * thickness):
        warn(f"the slice of {name} moves by {np.ptp(depths):g} mm; its frames are in time order")
        return in_turn
    if len(set(counts)) > 1:
        short = planes[groups[int(np.argmin(counts))][0]].path.name
        raise ValueError(
            f"{name} has {len(groups)} slices, taken from {min(counts)} to {max(counts)} times "
            f"(the fewest like {short}), so an image is missing or the scan was stopped; remove "
            f"the rest of that volume, or take the frames as they come with the key {UNSORTED!r}"
        )
    if not even:
        warn(
            f"the slices of {name} are from {gaps.min():g} to {gaps.max():g} mm apart, so one may "
            "be missing; they are in order of position, and have no spacing"
        )
    slices = [[planes[at] for at in sorted(group)] for group in groups]
    ends = [slices[end][0].slice_number for end in (0, -1)]
    first, last = (min(groups[end]) for end in (0, -1))
    if (ends[0] or 0) > (ends[1] or 0) or (ends[0] == ends[1] and first > last):
        slices.reverse()
    gap = float(np.ptp(levels)) / len(gaps) if even and placed else None
    return Arrangement([list(volume) for volume in zip(*slices, strict=True)], gap)


def listed_gap(planes: list[Plane]) -> float | None:
    """The gap between frames that are evenly spaced slices in the order given."""
    gaps = np.diff(np.array([plane.depth for plane in planes], float))
    even = (
        len(gaps)
        and len(set(_orientations(planes))) == 1
        and np.ptp(gaps) < _EVEN * abs(gaps.mean())
    )
    return abs(float(gaps.mean())) if even else None
