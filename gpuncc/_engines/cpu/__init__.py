"""The CPU engine: fused, vectorised, threaded Numba kernels. Numba loads on first use."""

from functools import cache
from importlib import import_module

from gpuncc._backend.warn import warn_caller

_failures: list[str] = []


@cache
def _obstacle() -> str | None:
    """Why no kernel can run, if none can."""
    try:
        import numba

        import_module("gpuncc._jit.compiler")
    except Exception as error:  # A mismatched NumPy or LLVM raises all kinds.
        return f"Numba cannot be loaded ({type(error).__name__}: {error})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None


def is_usable() -> bool:
    """Whether kernels can run. If not, the first call warns."""
    if obstacle := _obstacle():
        give_up(obstacle)
    return not _failures


def give_up(reason: object) -> None:
    """Leave all further work to the portable engine, and say so once."""
    if not _failures:
        _failures.append(str(reason))
        warn_caller(f"{reason}, so gpuncc uses its portable engine: as accurate, but slower")


def describe() -> str:
    if obstacle := _obstacle() or "".join(_failures):
        return f"portable only: {obstacle}"
    import numba

    from gpuncc._jit import vector_bytes

    return f"Numba {numba.__version__}, {8 * vector_bytes()}-bit vectors"
