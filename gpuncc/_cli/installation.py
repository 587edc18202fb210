"""The text of ``gpuncc info``: what this installation can compute on."""

import platform
from collections.abc import Iterator
from importlib import metadata

import gpuncc
from gpuncc._backend import HOST, nvml, size_text, usable_cores
from gpuncc._backend.cuda import NoGpuError, device_count, version_text
from gpuncc._backend.memory import free_bytes
from gpuncc._engines import describe_cpu


def report() -> str:
    """Versions, the CPU engine, and each GPU, or why there is none and what to install."""
    return "\n".join(f"{label + ':':<12}{text}" for label, text in _rows())


def _rows() -> Iterator[tuple[str, str]]:
    yield "gpuncc", gpuncc.__version__
    yield "Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    yield "Libraries", _installed("numpy", "scipy", "numba")
    yield "CPU", f"{usable_cores()} usable cores, {size_text(free_bytes(HOST))} of memory free"
    yield "CPU engine", describe_cpu()
    yield "CuPy", _installed("cupy-cuda13x", "cupy-cuda12x", "cupy")
    driver, cuda = nvml.driver_version(), nvml.cuda_version()
    if driver and cuda:
        yield "Driver", f"{driver}, for CUDA up to {version_text(cuda)}"
    try:
        count = device_count()
    except NoGpuError as error:
        yield "GPU", f"none usable: {error}"
        return
    for index in range(count):
        try:
            yield f"cuda:{index}", _device(index)
        except (RuntimeError, MemoryError) as error:
            yield f"cuda:{index}", f"not usable: {error}"


def _device(index: int) -> str:
    import cupy

    device = cupy.cuda.Device(index)
    name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
    capability, (free, total) = device.compute_capability, device.mem_info
    facts = [
        name,
        f"compute capability {capability[:-1]}.{capability[-1]}",
        f"{size_text(free)} of {size_text(total)} free",
    ]
    reading = nvml.read(device.pci_bus_id)
    if reading.busy_percent is not None:
        facts.append(f"{reading.busy_percent}% busy")
    if reading.watts is not None:
        facts.append(f"{reading.watts:.0f} W")
    return ", ".join(facts)


def _installed(*names: str) -> str:
    found = (d for name in names for d in metadata.distributions(name=name))
    return ", ".join(dict.fromkeys(f"{d.name} {d.version}" for d in found)) or "not installed"
