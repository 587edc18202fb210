"""Band-limited speckle, which a phase ramp moves by exactly any fraction of a sample."""

import numpy as np


def speckle(seed, shape, shifts, band=0.25, *, complex_values=False):
    """One periodic pattern of unit deviation, moved by each of `shifts`: (len(shifts), *shape).

    Its spectrum is flat up to `band` cycles a sample, so a grain is about 1 / (2 band) across.
    """
    rng = np.random.default_rng(seed)
    frequencies = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)
    spectrum = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    spectrum *= sum(f**2 for f in frequencies) <= band**2
    phases = (sum(f * s for f, s in zip(frequencies, shift, strict=True)) for shift in shifts)
    frames = np.array([np.fft.ifftn(spectrum * np.exp(-2j * np.pi * phase)) for phase in phases])
    frames = frames if complex_values else frames.real
    return frames / frames[0].std()


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
