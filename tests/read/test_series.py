import av
import numpy as np
import pytest
from PIL import Image

import gpuncc
from gpuncc._backend import memory
from gpuncc._read.lazy import Decoded
from tests.read.samples import assert_same, cut, write_video


@pytest.fixture
def frames(rng):
    return rng.integers(0, 256, (24, 32, 48), np.uint8)


@pytest.fixture
def folder(tmp_path, frames):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(
            folder / (f"Frame{number}.PNG" if number % 2 else f"frame{number}.png")
        )
    for name in ("._frame0.png", "notes.txt", "track.csv", "Thumbs.db"):
        (folder / name).write_text("not a frame")
    return folder


def test_folders_and_patterns_are_in_natural_order(folder, frames):
    assert_same(gpuncc.read(folder), frames)
    assert_same(gpuncc.read(folder.parent / "*" / "*.png"), frames[::2])


def test_a_list_keeps_its_order(folder, frames):
    assert_same(gpuncc.read([folder / "frame4.png", str(folder / "frame2.png")]), frames[[4, 2]])


def test_a_folder_of_tables(tmp_path):
    for number in (10, 9):
        (tmp_path / f"{number}.txt").write_text(f"t x\n0 {number}\n1 5\n")
    (tmp_path / "README.txt").write_text("Two scans.")
    assert gpuncc.read(tmp_path, columns="x").tolist() == [[9, 5], [10, 5]]


def test_a_bad_series_names_the_file(folder, frames):
    Image.fromarray(frames[0, :9]).save(folder / "frame6.png")
    with pytest.raises(ValueError, match=r"frame6\.png is \(9, 48\) uint8, but .*frame0\.png"):
        gpuncc.read(folder)
    Image.fromarray(frames[0].astype(np.uint16)).save(folder / "frame6.png")
    with pytest.raises(ValueError, match=r"frame6\.png is \(32, 48\) uint16"):
        gpuncc.read(folder)
    np.save(folder / "other.npy", frames)
    with pytest.raises(ValueError, match=r"several formats.*give a pattern"):
        gpuncc.read(folder)


def test_wrong_paths(tmp_path):
    for name in ("absent.png", "*.png"):
        with pytest.raises(FileNotFoundError, match="png"):
            gpuncc.read(tmp_path / name)
    with pytest.raises(ValueError, match="holds no images"):
        gpuncc.read(tmp_path)
    with pytest.raises(ValueError, match="empty list"):
        gpuncc.read([])
    with pytest.raises(TypeError, match="path must be"):
        gpuncc.read(np.zeros(3))


@pytest.mark.parametrize(
    "index",
    [
        3,
        -1,
        np.s_[2:7],
        np.s_[::-5],
        np.s_[5:5],
        np.s_[..., 3],
        np.s_[4, 1:9, 2],
        np.s_[:, 0],
        (),
        ...,
    ],
)
def test_a_lazy_stack_indexes_like_an_array(folder, frames, index):
    assert_same(gpuncc.read(folder, lazy=True)[index], frames[index])


def test_consecutive_slices_decode_each_frame_once(frames):
    decoded = []

    def decode_from(start):
        for number, frame in enumerate(frames):
            decoded.append(number)
            if number >= start:
                yield frame

    stack = Decoded("video", 24, decode_from, frames[0])
    assert_same(np.concatenate([stack[at : at + 5] for at in range(0, 24, 5)]), frames)
    assert decoded == list(range(24))


def test_a_stack_beyond_memory_is_refused_whole_but_read_lazily(folder, frames, monkeypatch):
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda place: frames.nbytes // 2)
    with pytest.raises(MemoryError, match="lazy=True"):
        gpuncc.read(folder)
    assert all(map(np.array_equal, gpuncc.read(folder, lazy=True), frames))


def test_the_library_takes_a_lazy_stack(folder, frames):
    stack, template = gpuncc.read(folder, lazy=True), frames[7, 4:20, 9:30]
    np.testing.assert_allclose(gpuncc.ncc(stack, template), gpuncc.ncc(frames, template), atol=2e-4)
    path = gpuncc.track(stack, template, min_score=0.9, subpixel=None)
    assert path.position[~path.lost].tolist() == [[4, 9]]


@pytest.mark.parametrize("name", ["a.mkv", "A.AVI"])
@pytest.mark.parametrize("kind", ["grey", "deep", "colour"])
def test_lossless_video(tmp_path, frames, name, kind):
    frames = {
        "grey": frames,
        "deep": frames * np.uint16(251),
        "colour": np.stack([frames, ~frames, frames // 2], -1),
    }[kind]
    path = write_video(tmp_path / name, frames)
    assert_same(gpuncc.read(path), frames)
    assert_same(gpuncc.read(path, lazy=True)[20:3:-8], frames[20:3:-8])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        gpuncc.read(cut(path))


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.mov", "mpeg4"),
        ("a.webm", "libvpx"),
        ("a.mpg", "mpeg2video"),
        ("a.avi", "mpeg4"),
        ("a.mts", "libx264"),
        ("a.wmv", "wmv2"),
    ],
)
def test_compressed_video_has_every_frame_in_order(tmp_path, name, codec):
    levels = np.arange(24, dtype=np.uint8) * 10
    frames = np.broadcast_to(levels[:, None, None, None], (24, 32, 48, 3))
    video = gpuncc.read(write_video(tmp_path / name, frames, codec, "yuv420p"))
    assert video.shape == frames.shape
    np.testing.assert_allclose(video.mean(axis=(1, 2, 3)), levels, atol=4.9)


@pytest.mark.parametrize("options", [{}, {"movflags": "faststart"}])
def test_a_truncated_mp4(tmp_path, frames, options):
    path = write_video(tmp_path / "a.mp4", frames, "mpeg4", "yuv420p", **options)
    with pytest.raises(ValueError, match=r"a\.mp4"):
        gpuncc.read(cut(path))


def test_a_phones_video_is_turned_upright(tmp_path, frames):
    with av.open(str(tmp_path / "a.mov"), "w") as container:
        stream = container.add_stream("png", rate=25, height=32, width=48, pix_fmt="gray")
        stream.set_display_rotation(-90)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(frames[0], format="gray")))
        container.mux(stream.encode())
    assert_same(gpuncc.read(tmp_path / "a.mov")[0], np.rot90(frames[0], -1))
