import struct
import warnings
import wave

import numpy as np
import pytest
from scipy.io import wavfile

import gpuncc
from tests.read.samples import assert_refused, check, cut, edit

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import obspy


@pytest.fixture
def signal(rng):
    return rng.integers(-9999, 9999, (900, 3), np.int32)


def trace(samples, channel="HHZ", start=0):
    header = {"delta": 0.25, "channel": channel, "starttime": obspy.UTCDateTime(1e9 + start)}
    return obspy.Trace(np.ascontiguousarray(samples), header)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
@pytest.mark.parametrize("channels", [0, slice(2)])
def test_wav(tmp_path, signal, dtype, channels):
    path, samples = tmp_path / "a.wav", signal[:, channels].astype(dtype)
    wavfile.write(path, 8000, samples)
    stack = check(path, samples)
    assert (stack.spacing, stack.unit) == ((1 / 8000,), "s")
    del stack
    assert_refused(cut(path, 0.9), "truncated")
    edit(path, b"data" + struct.pack("<I", samples.nbytes), b"data" + struct.pack("<I", 2**32 - 4))
    assert_refused(path, "declares")


def test_24_bits_fill_the_top_of_32(tmp_path, signal):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((3, 3, 8000, 0, "NONE", ""))
        file.writeframes(signal.astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes())
    check(tmp_path / "a.wav", signal * 256)


@pytest.mark.parametrize(("kind", "dtype"), [("MSEED", "i4"), ("SAC", "f4"), ("SLIST", "i4")])
@pytest.mark.parametrize("name", ["a.{}", "XX.STA..HHZ.D.2001.252"])
def test_a_seismogram_is_known_by_its_content(tmp_path, signal, kind, dtype, name):
    path, samples = tmp_path / name.format(kind), signal[:, 0].astype(dtype)
    trace(samples).write(str(path), kind, **{"reclen": 512} if kind == "MSEED" else {})
    np.testing.assert_array_equal(gpuncc.read(path), samples)
    assert gpuncc.read(path, lazy=True).spacing == (0.25,)
    content = path.read_bytes()
    for end in (len(content) - 128, len(content) - 77):
        path.write_bytes(content[:end])
        assert_refused(path)


def test_a_sac_header_that_declares_too_much(tmp_path, signal):
    trace(signal[:, 0].astype("f4")).write(str(path := tmp_path / "a.sac"), "SAC")
    assert_refused(edit(path, struct.pack("<i", 900), struct.pack("<i", 2**31 - 1)))


def test_components_are_channels_and_gaps_are_nan(tmp_path, signal):
    path = tmp_path / "a.mseed"
    obspy.Stream([trace(signal[:, n], f"HH{c}") for n, c in enumerate("ZNE")]).write(path, "MSEED")
    assert check(path, signal).color
    check(path, signal[:, 1], key="HHN")
    obspy.Stream([trace(signal[:, 0]), trace(signal[:, 1], "HHN", 9)]).write(path, "MSEED")
    assert_refused(path, "HHZ.*HHN.*key=")
    obspy.Stream([trace(signal[400:, 0], start=100), trace(signal[:300, 0])]).write(path, "MSEED")
    expected = signal[:, 0].astype(float)
    expected[300:400] = np.nan
    with pytest.warns(UserWarning, match="100 samples are NaN"):
        check(path, expected)
