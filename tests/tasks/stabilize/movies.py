"""Movies whose shifts are exact: periodic scenes, moved by their spectra, and then cropped."""

import numpy as np
from scipy import fft, ndimage


def texture(rng, shape, grain=1.5):
    scene = ndimage.gaussian_filter(rng.normal(size=shape), grain, mode="wrap")
    return (scene - scene.min()) / np.ptp(scene)


def filmed(scene, shift, margin=8):
    spectrum, inner = fft.fftn(scene), (slice(margin, -margin),) * scene.ndim
    frames = np.stack([fft.ifftn(ndimage.fourier_shift(spectrum, s))[inner] for s in shift])
    return frames if np.iscomplexobj(scene) else frames.real


def jitter(rng, count, ndim=2, most=4):
    """The first frame does not move."""
    return rng.uniform(-most, most, (count, ndim)) * (np.arange(count) > 0)[:, None]


def movie(rng, count=12, shape=(80, 96), most=4, photons=1000):
    shift = jitter(rng, count, len(shape), most)
    frames = filmed(texture(rng, np.add(shape, 16)), shift)
    return rng.poisson(photons * (frames + 0.1)).astype(np.uint16), shift


def error(steady, shift, *, any_origin=False):
    """RMS over frames and axes. NaN if a frame is lost."""
    off = np.asarray(steady.shift) - shift
    return np.sqrt(np.mean((off - any_origin * off.mean(axis=0)) ** 2))
