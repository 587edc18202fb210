"""Objects that hold samples and more, as the plain or masked arrays that they stand for.

No library is imported here: one whose object has come is loaded already.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuncc._backend.place import Shape

# Attributes by which netCDF's conventions name the values that stand for no sample.
_FILL_ATTRIBUTES = ("_FillValue", "missing_value")


def library_of(value: object) -> set[str]:
    """The packages that define its class, or a class that it derives from."""
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def unwrapped(value: Any, name: str) -> Any:
    """An array, a masked array, a lazy stack or a list of them. Others come back as they are."""
    libraries = library_of(value)
    for library in libraries & _ADAPTERS.keys():
        if (inner := _ADAPTERS[library](value, name)) is not value:
            return inner
    if isinstance(value, np.ma.MaskedArray):
        return value
    samples = value
    if isinstance(value, np.ndarray):
        samples = getattr(value, "unmasked", value)
    elif not hasattr(value, "__dlpack__") and not libraries & {"scipy", "xarray"}:
        samples = _samples_in(value, libraries)
    mask = getattr(value, "mask", None) if not libraries & {"pandas", "xarray"} else None
    # netCDF's variables have a switch of that name.
    if mask is None or callable(mask) or (isinstance(mask, bool) and samples is value):
        return samples
    try:
        flags = np.broadcast_to(np.asarray(mask).astype(np.float64) != 0, np.shape(samples))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} has a mask of type {type(mask).__name__}, which gives no flag for each "
            "sample; pass np.ma.array(samples, mask=missing)"
        ) from None
    samples = np.asanyarray(samples)
    return np.ma.array(np.asarray(np.ma.getdata(samples)), mask=flags | np.ma.getmask(samples))


def _samples_in(container: Any, libraries: set[str]) -> Any:
    """Its `data`, as in astronomy and seismology, unless it has a way of showing its values."""
    data = getattr(container, "data", None)
    is_stack = hasattr(container, "shape") and hasattr(container, "__getitem__")
    shows = hasattr(container, "__array__") or is_stack
    is_plain = not shows or libraries & {"astropy", "gpuncc"}
    return data if is_plain and isinstance(data, np.ndarray) else container


def fill_values(attributes: object, dtype: np.dtype[Any]) -> list[Any]:
    """The samples of `dtype` that a dataset says are none. NaN is left to `nan_policy`."""
    if not isinstance(attributes, Mapping):
        return []
    given = (np.ravel(attributes[key]) for key in _FILL_ATTRIBUTES if key in attributes)
    fills = [x for values in given if values.dtype.kind in "uif" for x in values if x == x]
    # Floats hold it rounded, and integers of its own width may hold it with the other sign.
    with np.errstate(over="ignore"):
        return [
            x.astype(dtype)
            if dtype.kind in "fc" or (x.dtype.kind in "iu" and x.itemsize == dtype.itemsize)
            else x
            for x in fills
        ]


class FrameSequence:
    """A sequence that can be indexed by frame only, as a lazy stack."""

    def __init__(self, frames: Any) -> None:
        self._frames, first = frames, np.asanyarray(frames[0])
        self.shape: Shape = (len(frames), *first.shape)
        self.dtype = first.dtype

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        span, *rest = (slice(None), ...) if index[0] is ... else index
        frames = [np.asanyarray(self._frames[t])[tuple(rest)] for t in range(self.shape[0])[span]]
        if not frames:
            return np.empty((0, *self.shape[1:]), self.dtype)[(span, *rest)]
        return (np.ma.stack if any(map(np.ma.isMaskedArray, frames)) else np.stack)(frames)


def _picture(image: Any, name: str) -> Any:
    """A palette's numbers and other colour spaces are not the brightness that is shown."""
    if image.mode in ("CMYK", "YCbCr", "HSV"):
        return np.asarray(image.convert("RGB"))
    if image.mode not in ("P", "PA"):
        return np.asarray(image)
    shown = np.asarray(image.convert("RGBA"))
    palette = np.reshape(image.getpalette("RGB") or [], (-1, 3))
    samples = shown[..., 0] if (palette == palette[:, :1]).all() else shown[..., :3]
    clear = shown[..., 3] == 0
    return (
        np.ma.array(samples, mask=np.broadcast_to(clear.T, samples.T.shape).T)
        if clear.any()
        else samples
    )


def _seismic(value: Any, name: str) -> Any:
    if not hasattr(value, "traces"):
        return value
    if len({(t.stats.sampling_rate, t.stats.npts) for t in value}) != 1 or any(
        abs(t.stats.starttime - value[0].stats.starttime) >= t.stats.delta / 2 for t in value
    ):
        raise ValueError(
            f"{name} is a Stream whose traces do not cover the same times at one rate; merge(), "
            "resample() and trim(start, end, pad=True) it, or pass one Trace"
        )
    return [trace.data for trace in value]


def _table(value: Any, name: str) -> Any:
    """pandas' nullable numbers keep a mask beside their values."""
    dtypes = list(value.dtypes) if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    if not any(hasattr(dtype, "numpy_dtype") for dtype in dtypes):
        return value
    dtype = np.result_type(*(getattr(each, "numpy_dtype", each) for each in dtypes))
    missing, samples = np.asarray(value.isna()), value.to_numpy(dtype, na_value=dtype.type(0))
    return np.ma.array(samples, mask=missing) if missing.any() else samples


def _tensor(tensor: Any, name: str) -> Any:
    if hasattr(tensor, "get_mask") or str(tensor.layout) != "torch.strided" or tensor.is_nested:
        raise TypeError(
            f"{name} is a masked, sparse or nested tensor, whose stored values are not all that it "
            f"holds; pass {name}.to_dense(), or get_data() with get_mask() as a mask"
        )
    if tensor.is_quantized:
        return tensor.dequantize()
    is_narrow = tensor.is_floating_point() and str(tensor.dtype)[6:] != "float16"
    return tensor.float() if is_narrow and tensor.element_size() < 4 else tensor


def _jax_array(array: Any, name: str) -> Any:
    if isinstance(array, sys.modules["jax"].core.Tracer):
        raise TypeError(
            f"{name} is traced by jax.jit, vmap or grad, and so has no values yet; call gpuncc "
            "outside the traced function, or through jax.pure_callback"
        )
    return array.astype(np.float32) if library_of(array.dtype.type(0)) >= {"ml_dtypes"} else array


def _refuse(remedy: str) -> Any:
    def refuse(value: Any, name: str) -> Any:
        raise TypeError(f"{name} is a {type(value).__name__}, not an array; {remedy}")

    return refuse


def _sequence(value: Any, name: str) -> Any:
    return value if isinstance(value, np.ndarray) else FrameSequence(value)


_ADAPTERS = {
    "PIL": _picture,
    "SimpleITK": lambda image, _: sys.modules["SimpleITK"].GetArrayFromImage(image),
    "jax": _jax_array,
    "jaxlib": _jax_array,
    "nibabel": lambda image, _: getattr(image, "dataobj", image),
    "obspy": _seismic,
    "pandas": _table,
    "pims": _sequence,
    "pint": lambda quantity, _: getattr(quantity, "magnitude", quantity),
    "pydicom": _refuse("read its file with gpuncc.read, which applies what its header says"),
    "slicerator": _sequence,
    "sparse": _refuse("pass its todense()"),
    "torch": _tensor,
}
