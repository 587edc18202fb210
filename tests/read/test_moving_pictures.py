"""Animations and video: which frames there are, when, and which way up."""

import av
import imagecodecs
import numpy as np
import pytest
from PIL import Image

import gpuncc
from tests.read.samples import assert_refused, check, cut, read_every_way, write_video

GREEN, RED, CLEAR = (0, 255, 0, 255), (255, 0, 0, 255), (0, 0, 0, 0)


@pytest.fixture
def frames(rng):
    return rng.integers(0, 256, (5, 32, 48), np.uint8)


def write_stamped(path, frames, stamps, codec="ffv1", prepare=lambda stream: None):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25, height=32, width=48, pix_fmt="gray")
        prepare(stream)
        for samples, stamp in zip(frames, stamps, strict=True):
            frame = av.VideoFrame.from_ndarray(samples, format="gray")
            frame.pts = stamp
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("colors", "options", "shown"),
    [
        ([GREEN, RED, CLEAR], {"disposal": [0, 2, 0]}, [GREEN, RED, GREEN]),
        ([GREEN, RED, CLEAR], {"disposal": [0, 1, 0]}, [GREEN, RED, CLEAR]),
        ([GREEN, (255, 0, 0, 51)], {}, [GREEN, (51, 204, 0, 255)]),
        ([CLEAR, RED, GREEN], {"default_image": True}, [RED, GREEN]),
    ],
)
def test_an_animated_png_is_drawn_as_specified(tmp_path, colors, options, shown):
    first, *rest = (Image.new("RGBA", (8, 6), color) for color in colors)
    first.save(
        tmp_path / "a.png", save_all=True, append_images=rest, blend=1, duration=40, **options
    )
    stack = check(tmp_path / "a.png", np.tile(np.uint8(shown)[:, None, None], (1, 6, 8, 1)))
    assert stack.times[1] == 0.04
    assert_refused(cut(tmp_path / "a.png", 0.9))


def test_an_animated_png_keeps_16_bits(tmp_path, rng):
    frames = rng.integers(0, 2**16, (4, 6, 8, 3), np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(frames))
    check(tmp_path / "a.png", frames)


@pytest.mark.parametrize("name", ["a.gif", "a.webp", "a.png"])
def test_frames_that_were_merged_show_in_the_times(tmp_path, frames, name):
    first, *rest = (Image.fromarray(frames[number]) for number in (0, 1, 1, 2))
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=50, lossless=True)
    np.testing.assert_allclose(read_every_way(tmp_path / name)[1].times, [0, 0.05, 0.15])


@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
@pytest.mark.parametrize("mirror", [{}, {"hflip": True}, {"vflip": True}])
def test_a_video_is_turned_and_mirrored(tmp_path, frames, degrees, mirror):
    def prepare(stream):
        stream.set_display_rotation(degrees, **mirror)

    expected = np.rot90(frames, degrees // 90, (1, 2))
    expected = np.flip(expected, [{"hflip": 2, "vflip": 1}[name] for name in mirror])
    check(write_stamped(tmp_path / "a.mov", frames, range(5), "png", prepare), expected)


def test_dropped_frames_keep_their_place_or_show_in_the_times(tmp_path, frames):
    stamps = [0, 1, 2, 5, 6]
    with pytest.warns(UserWarning, match="dropped 2 frames, after frame 2"):
        stack = check(
            write_stamped(tmp_path / "a.avi", frames, stamps), frames[[0, 1, 2, 2, 2, 3, 4]]
        )
    np.testing.assert_allclose(stack.times, np.arange(7) / 25)
    with pytest.warns(UserWarning, match="gap after frame 2"):
        stack = check(write_stamped(tmp_path / "a.mkv", frames, stamps), frames)
    np.testing.assert_allclose(stack.times, np.divide(stamps, 25))


@pytest.mark.parametrize("bits", [10, 12])
def test_deep_grey_keeps_its_values(tmp_path, rng, bits):
    frames, layout = rng.integers(0, 2**bits, (3, 32, 48), np.uint16), f"gray{bits}le"
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=25, height=32, width=48, pix_fmt=layout)
        for frame in [*(av.VideoFrame.from_ndarray(each, format=layout) for each in frames), None]:
            container.mux(stream.encode(frame))
    check(tmp_path / "a.mkv", frames)


@pytest.mark.parametrize(("name", "size"), [("a.ts", 188), ("a.m2ts", 192)])
@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_a_transport_stream_may_start_between_key_frames(tmp_path, name, size, codec):
    levels = np.arange(40, dtype=np.uint8) * 6
    frames = np.broadcast_to(levels[:, None, None, None], (40, 32, 48, 3))
    path = write_video(tmp_path / name, frames, codec, "yuv420p", g="10")
    whole, stack = read_every_way(path)
    np.testing.assert_allclose(whole.mean(axis=(1, 2, 3)), levels, atol=2.9)
    np.testing.assert_allclose(stack.times, np.arange(40) / 25)
    content = path.read_bytes()
    path.write_bytes(content[len(content) // size // 3 * size :])
    late = read_every_way(path)[0].mean(axis=(1, 2, 3))
    assert 0 < len(late) < 40
    np.testing.assert_allclose(late, levels[-len(late) :], atol=2.9)
    path.write_bytes(content[:-250])
    assert_refused(path, "truncated")


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_a_transport_stream_that_is_cut_within_its_last_frame(tmp_path, rng, codec):
    frames = rng.integers(0, 256, (6, 96, 128), np.uint8)
    path = write_video(tmp_path / "a.ts", frames, codec, "yuv420p")
    assert len(gpuncc.read(path)) == 6
    path.write_bytes(path.read_bytes()[: -3 * 188])
    assert_refused(path, "truncated")


def test_a_table_may_be_called_ts(tmp_path):
    (tmp_path / "a.ts").write_text("1\n2\n")
    assert gpuncc.read(tmp_path / "a.ts").tolist() == [1, 2]
