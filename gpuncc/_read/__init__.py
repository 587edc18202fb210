"""`read`: tables, arrays, images, medical formats and video, as NumPy arrays."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from gpuncc._plan.arguments import check_choice
from gpuncc._read.lazy import require_memory
from gpuncc._read.options import Columns, ReadOptions
from gpuncc._read.series import open_path, open_series
from gpuncc._read.tables.columns import check_columns

__all__ = ["read"]

PathLike = str | os.PathLike[str]


def read(
    path: PathLike | Sequence[PathLike],
    *,
    columns: Columns | None = None,
    decimal: str | None = None,
    lazy: bool = False,
    key: str | None = None,
) -> Any:
    """The array in a file, or in a folder, pattern or list of files.

    Frames come first and colour comes last: (rows, columns), (rows, columns, 3) or (frames, rows,
    columns, 3). Samples keep their dtype. Text tables, .npy, .npz, .mat, WAV, Netpbm and MetaImage
    need nothing more. TIFF, PNG, JPEG, BMP, DICOM, NIfTI, Analyze, NRRD, HDF5 and video need the
    ``cli`` extra; Zarr, FITS, MRC, miniSEED and SAC need ``formats``.

    Parameters
    ----------
    path : path, or list of paths
        A folder, or a pattern such as ``"run/*.png"``, gives one frame for each file, in natural
        order, or for DICOM in acquisition order. A list is read in its own order.
    columns : int, str or list of them, optional
        Columns of a text table: numbers from 0, names from its header, a range such as "2:10",
        or a complex pair such as "1+2j". One column gives a 1-D array.
    decimal : {".", ","}, optional
        A table's decimal mark, for the few files that do not show it.
    lazy : bool
        Return a stack that is decoded as it is indexed or iterated, for files larger than memory.
        `track` and `Matcher` take it as frames. It has ``shape`` and ``dtype``; ``spacing``, the
        distance between samples on the last axes before any colour, in ``unit`` ("mm", or "s" for a
        recorded signal); and ``times``, each frame's seconds from the first. Where the file does
        not give them, ``spacing`` and ``times`` are None.
    key : str, optional
        The variable, dataset or series, in a file that holds several. It may be left out where
        only one could be meant; otherwise the error lists them.

    Returns
    -------
    numpy.ndarray, or a lazy stack
        A table is float64 or complex128, (rows, columns), with NaN for empty cells.

    Raises
    ------
    ValueError
        The file is damaged, truncated, ragged or ambiguous. The message says where and why.
    MemoryError
        The array would not fit. Nothing has been read.

    Warns
    -----
    UserWarning
        A series has a gap, a file was passed over, or the order of frames is in doubt.

    Examples
    --------
    >>> import pathlib, tempfile, gpuncc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trace.csv")
    ...     _ = path.write_text("time;level\\n0;1,5\\n1;2,25\\n")
    ...     gpuncc.read(path, columns="level").tolist()
    [1.5, 2.25]
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if not isinstance(key, str | Integral | None):
        raise TypeError(f"key must be a name, but got {key!r}")
    key = None if key is None else str(key)
    options = ReadOptions(check_columns(columns), decimal, key, check_series=lazy)
    if isinstance(path, str | os.PathLike):
        name = os.fspath(path)
        stack = open_path(name, options)
    elif isinstance(path, list | tuple) and all(isinstance(p, str | os.PathLike) for p in path):
        if not path:
            raise ValueError("path is an empty list; give at least one file")
        name = "the list of files"
        stack = open_series(name, [Path(each) for each in path], options, sort=False)
    else:
        raise TypeError(f"path must be a path or a list of paths, but got {type(path).__name__}")
    if lazy:
        return stack
    if isinstance(stack.data, np.memmap):
        require_memory(name, stack.shape, stack.dtype)
    samples = np.asarray(stack)
    # A mapped file is copied, so that the array can be written to and outlives the file.
    copy = isinstance(stack.data, np.memmap) or not samples.flags.writeable
    return samples.astype(samples.dtype.newbyteorder("="), order="C", copy=copy)
