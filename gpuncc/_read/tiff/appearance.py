"""From a TIFF page's stored samples to the image that its tags describe."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._read.axes import upright
from gpuncc._read.faults import warn
from gpuncc._read.lazy import Samples

# Values of the PhotometricInterpretation and ExtraSamples tags, and numbers of tags (TIFF 6.0).
_WHITE_IS_ZERO, _PALETTE, _INKS, _YCBCR, _LAB = 0, 3, 5, 6, (8, 9, 10)
_ALPHAS = (1, 2)
_JPEG = (6, 7, 33007, 34892)
_PHOTOMETRIC, ORIENTATION, _INK_SET, _LUMA, _REFERENCE, _NO_DATA = 262, 274, 332, 529, 532, 42113


@dataclass(frozen=True)
class PageAppearance:
    """What is done to a page, whose axes end with rows, columns and any samples."""

    page: Any
    orientation: int
    photometric: int | None
    palette: Samples | None
    no_data: float | None

    @staticmethod
    def of(path: Path, page: Any) -> "PageAppearance":
        tiff, tags, kind = page.parent, page.tags, page.dtype.kind
        photometric = int(page.photometric) if _PHOTOMETRIC in tags else None
        # ImageJ's palette is a way of viewing the samples.
        palette = _palette(page) if photometric == _PALETTE and not tiff.is_imagej else None
        if photometric in _LAB:
            warn(f"{path} holds L*a*b* colour, which is read as it is stored; save it as RGB")
        used = {
            _WHITE_IS_ZERO: True,
            _INKS: page.samplesperpixel >= 4 and tags.valueof(_INK_SET, 1) == 1 and kind == "u",
            # The JPEG decoder gives RGB already.
            _YCBCR: page.compression not in _JPEG and page.samplesperpixel == 3 and kind == "u",
        }
        if photometric == _WHITE_IS_ZERO and kind == "b" and tiff.is_shaped:
            used[_WHITE_IS_ZERO] = False
            warn(
                f"{path} is read as the flags that tifffile saved, though viewers show True as "
                "black; save it with photometric='minisblack', or as bytes"
            )
        no_data = float(text.replace(",", ".")) if (text := tags.valueof(_NO_DATA)) else None
        if no_data is not None and kind != "f":
            warn(f"{path} marks samples of {no_data:g} as missing; leave them out with a mask")
        return PageAppearance(
            page,
            int(tags.valueof(ORIENTATION, 1)),
            photometric if photometric is not None and used.get(photometric) else None,
            palette,
            no_data if kind == "f" and no_data == no_data else None,
        )

    @property
    def changes_values(self) -> bool:
        return any(step is not None for step in (self.photometric, self.palette, self.no_data))

    @property
    def has_alpha(self) -> bool:
        return any(extra in _ALPHAS for extra in self.page.extrasamples[-1:])

    def __call__(self, stored: Samples, has_samples: bool) -> Samples:
        """`stored` is (..., rows, columns), with a further axis if it `has_samples`."""
        shown = upright(stored, self.orientation, stored.ndim - 2 - has_samples)
        if self.no_data is not None:
            shown = np.where(shown == shown.dtype.type(self.no_data), np.nan, shown)
        if self.palette is not None:
            indices = shown[..., 0] if has_samples else shown
            return self.palette[indices.astype(np.uint8) if indices.dtype == bool else indices]
        top = 2**self.page.bitspersample - 1 if self.photometric is not None else 0
        if self.photometric == _WHITE_IS_ZERO:
            kind = shown.dtype.kind
            inverse = top - shown if kind == "u" else ~shown if kind in "bi" else -shown
            if has_samples and self.has_alpha:
                inverse[..., -1] = shown[..., -1]
            return inverse
        if self.photometric == _INKS:
            rgb = (top - shown[..., :3]) * ((top - shown[..., 3:4]) / top)
            return np.concatenate([np.rint(rgb).astype(shown.dtype), shown[..., 4:]], -1)
        return self._from_ycbcr(shown, top) if self.photometric == _YCBCR else shown

    def _from_ycbcr(self, stored: Samples, top: int) -> Samples:
        """TIFF 6.0, sections 20 and 21."""
        half = (top + 1) // 2
        red, green, blue = self._rationals(_LUMA, (0.299, 0.587, 0.114))
        black, white = self._rationals(_REFERENCE, (0, top, half, top, half, top)).reshape(3, 2).T
        y, cb, cr = np.moveaxis(
            (stored - black) * [top, half - 1, half - 1] / (white - black), -1, 0
        )
        r, b = y + cr * (2 - 2 * red), y + cb * (2 - 2 * blue)
        rgb = np.stack([r, (y - red * r - blue * b) / green, b], -1)
        return np.rint(rgb).clip(0, top).astype(stored.dtype)

    def _rationals(self, tag: int, default: tuple[float, ...]) -> Samples:
        pairs = np.array(self.page.tags.valueof(tag, ()), float)
        return pairs[::2] / pairs[1::2] if pairs.size == 2 * len(default) else np.array(default)


def _palette(page: Any) -> Samples | None:
    """The colour or the grey of each index. None where the samples are brightness already."""
    palette = page.colormap.T
    # The table has 16 bits, into which most programs spread 8 by a factor of 256 or 257.
    if not (palette % 256).any() or not (palette % 257).any():
        palette = (palette >> 8).astype(np.uint8)
    if np.ptp(palette, axis=1).any():
        return palette
    return None if np.array_equal(palette[:, 0], np.arange(len(palette))) else palette[:, 0]
