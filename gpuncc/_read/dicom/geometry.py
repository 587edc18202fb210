"""What DICOM says of each frame: what it shows, where and when it was taken, and its spacing."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._read.axes import elapsed
from gpuncc._read.lazy import Samples

# The code for centimetres in an ultrasound region (PS3.3, C.8.5.5.1.15).
_CENTIMETRES = 3
_DAY = 86400
# What orders frames, most telling first, each with the group in which enhanced files keep it.
# TriggerTime starts again with each heartbeat, so it comes after the instance number.
_CLOCKS = (
    ("", "AcquisitionDateTime"),
    ("", "AcquisitionDate"),
    ("", "AcquisitionTime"),
    ("", "TemporalPositionIdentifier"),
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("", "InConcatenationNumber"),
    ("", "InstanceNumber"),
    ("", "TriggerTime"),
    ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
    ("FrameContentSequence", "FrameAcquisitionDateTime"),
    ("", "ContentTime"),
)


@dataclass(frozen=True, eq=False)
class Plane:
    """One frame of one file. The file's frames share `known`: its attributes found so far."""

    path: Path
    header: Any
    frame: int
    known: dict[str, Any]

    def get(self, group: str, name: str) -> Any:
        """An attribute from where enhanced files keep it, or else from the top level, or None."""
        for groups in self._groups if group else ():
            if groups.get(group) and name in groups.get(group)[0]:
                return groups.get(group)[0].get(name)
        # pydicom's look-up is slow beside the decoding of a small frame.
        if name not in self.known:
            self.known[name] = None if (value := self.header.get(name)) == "" else value
        return self.known[name]

    def listed(self, name: str) -> Any:
        """This frame's entry in an attribute that has one for each, or None."""
        values = self.get("", name)
        return (
            values[self.frame]
            if isinstance(values, Sequence) and self.frame < len(values)
            else None
        )

    @cached_property
    def _groups(self) -> list[Any]:
        own = self.get("", "PerFrameFunctionalGroupsSequence") or []
        shared = self.get("", "SharedFunctionalGroupsSequence") or []
        return [*([own[self.frame]] if self.frame < len(own) else []), *shared]

    @cached_property
    def directions(self) -> Samples | None:
        """Of the rows and the columns, in the patient's axes."""
        axes = self.get("PlaneOrientationSequence", "ImageOrientationPatient")
        return np.array(axes, float).reshape(2, 3) if axes else None

    @cached_property
    def depth(self) -> float | None:
        """The position along the normal."""
        position = self.get("PlanePositionSequence", "ImagePositionPatient")
        if not position or self.directions is None:
            return None
        offset = float(self.listed("GridFrameOffsetVector") or 0)
        return float(np.cross(*self.directions) @ np.array(position, float)) + offset

    @property
    def slice_number(self) -> int | None:
        return self.get("FrameContentSequence", "InStackPositionNumber") or self.listed(
            "SliceVector"
        )

    def traits(self) -> dict[str, Any]:
        """What tells apart images that are not one scene at different times or depths."""
        kind = self.get("MRImageFrameTypeSequence", "FrameType") or self.get("", "ImageType")
        kind = [kind] if isinstance(kind, str) else list(kind or ())
        echo = self.get("MREchoSequence", "EffectiveEchoTime") or self.get("", "EchoTime")
        return {
            "type": "_".join(kind[2:] or kind),
            "origin": "_".join(kind[:2]),
            "part": self.get("MRImageFrameTypeSequence", "ComplexImageComponent"),
            "echo": self.get("", "EchoNumbers"),
            "te": echo and f"{float(echo):.3g}",
            "stack": self.get("FrameContentSequence", "StackID"),
            "detector": self.listed("DetectorVector"),
            "energy": self.listed("EnergyWindowVector"),
            "photometric": self.get("", "PhotometricInterpretation"),
        }


def in_time_order(planes: list[Plane]) -> list[Plane]:
    """By the clocks that every frame has. Frames that they leave level keep their order."""
    columns: list[list[Any]] = []
    for group, name in _CLOCKS:
        values = [plane.get(group, name) for plane in planes]
        if all(value is not None for value in values):
            timed = name in ("AcquisitionTime", "ContentTime") and not columns
            columns.append((_time_of_day(values) if timed else None) or values)
    order = sorted(range(len(planes)), key=lambda at: [column[at] for column in columns])
    return [planes[at] for at in order]


def frame_times(planes: list[Plane]) -> Samples | None:
    """Seconds from the first of these frames to each, by the first clock that moves throughout."""
    from pydicom.valuerep import DT

    def values(group: str, name: str) -> list[Any]:
        found = [plane.get(group, name) for plane in planes]
        return [] if None in found else found

    def dated(stamps: list[Any]) -> list[float]:
        with suppress(ValueError, TypeError):
            return [(DT(str(stamp)) - DT(str(stamps[0]))).total_seconds() for stamp in stamps]
        return []

    days, hours = values("", "AcquisitionDate"), values("", "AcquisitionTime")
    clocks = [
        (values("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"), "ms"),
        (dated(values("FrameContentSequence", "FrameAcquisitionDateTime")), "s"),
        (dated(values("FrameContentSequence", "FrameReferenceDateTime")), "s"),
        (values("", "TriggerTime"), "ms"),
        (dated(values("", "AcquisitionDateTime")), "s"),
        (dated([f"{day}{hour}" for day, hour in zip(days, hours, strict=False)]), "s"),
        (_time_of_day(hours), "s"),
    ]
    header = planes[0].header
    if all(plane.header is header for plane in planes):
        numbers = np.array([plane.frame for plane in planes])
        # Each entry of the vector is the time since the frame before.
        steps = np.array(header.get("FrameTimeVector") or (), float, ndmin=1)
        clocks.append((list(np.cumsum(steps)[numbers]) if len(steps) > max(numbers) else [], "ms"))
        clocks.append((list(numbers * float(header.get("FrameTime") or 0)), "ms"))
        clocks.append((list(numbers / float(header.get("CineRate") or np.inf)), "s"))
    return next((times for clock in clocks if (times := elapsed(*clock)) is not None), None)


def _time_of_day(values: list[Any]) -> list[float]:
    """Seconds, or [] if a time is malformed. Times that span over half a day cross midnight."""
    digits = [str(value).replace(":", "").strip() for value in values]
    with suppress(ValueError):
        seconds = [3600 * int(t[:2]) + 60 * int(t[2:4] or 0) + float(t[4:] or 0) for t in digits]
        latest = max(seconds)
        return [second + _DAY * (latest - second > _DAY / 2) for second in seconds]
    return []


def pixel_spacing(plane: Plane) -> tuple[float, ...] | None:
    """Millimetres between rows and between columns."""
    spacing = (
        plane.get("PixelMeasuresSequence", "PixelSpacing")
        or plane.get("", "ImagerPixelSpacing")
        or plane.get("", "ImagePlanePixelSpacing")
        or _ultrasound_spacing(plane.header)
    )
    return tuple(map(float, spacing)) if spacing and min(spacing) > 0 else None


def _ultrasound_spacing(header: Any) -> tuple[float, float] | None:
    spacings = {
        (10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX))
        for region in header.get("SequenceOfUltrasoundRegions") or []
        if region.get("PhysicalUnitsXDirection") == _CENTIMETRES
        and region.get("PhysicalUnitsYDirection") == _CENTIMETRES
        # A region that overhangs the image was calibrated before the image was resized.
        and region.get("RegionLocationMaxX1", 0) <= header.Columns
        and region.get("RegionLocationMaxY1", 0) <= header.Rows
    }
    return spacings.pop() if len(spacings) == 1 else None
