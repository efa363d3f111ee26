import io
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torch_tln.data.folder import printable, read_picture, read_pictures, visible_files

#: Four quarters: red and green above blue and white.
QUARTERS = np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [255, 255, 255]]], np.uint8)


def quarters(side=64, pixels=QUARTERS):
    return Image.fromarray(pixels.repeat(side // 2, 0).repeat(side // 2, 1))


def corners(path):
    return read_picture(path, 16)[2::11, 2::11].astype(int)


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.png", "RGB", {}),
        ("a.PNG", "RGBA", {}),
        ("a.png", "P", {}),
        ("a.png", "P", {"bits": 8, "transparency": 255}),
        ("a.JPG", "RGB", {"progressive": True}),
        ("a.jpeg", "CMYK", {}),
        ("a.jpg", "RGB", {"format": "PNG"}),
        ("no suffix", "RGB", {"format": "JPEG"}),
        ("a.jpg", "RGB", {"format": "MPO", "save_all": True, "append_images": [quarters(8)]}),
    ],
)
@pytest.mark.parametrize("side", [16, 600])
def test_every_kind_of_file_gives_the_same_colours(name, mode, options, side, tmp_path):
    image = quarters(side).quantize(4) if mode == "P" else quarters(side).convert(mode)
    image.save(tmp_path / name, quality=95, **options)
    assert np.abs(corners(tmp_path / name) - QUARTERS).max() <= 6


@pytest.mark.parametrize(
    ("pixels", "options", "grey"),
    [
        (np.array([[0, 1], [1, 0]], bool), {}, [[0, 255], [255, 0]]),
        (np.array([[0, 64], [128, 255]], np.uint8), {}, [[0, 64], [128, 255]]),
        (np.array([[0, 64], [128, 255]], np.uint16) * 257, {}, [[0, 64], [128, 255]]),
        (np.array([[0, 300], [301, 0]], np.uint16), {"transparency": 300}, [[0, 255], [1, 0]]),
        (np.array([[0, 64], [128, 0]], np.uint8), {"transparency": 64}, [[0, 255], [128, 0]]),
        (np.array([[[0, 0], [0, 255]], [[0, 51], [9, 0]]], np.uint8), {}, [[255, 0], [204, 255]]),
    ],
)
def test_grey_of_any_depth_keeps_its_level_and_transparency_is_white(
    pixels, options, grey, tmp_path
):
    quarters(64, pixels).save(tmp_path / "scan.png", **options)
    assert (corners(tmp_path / "scan.png") == np.array(grey)[..., None]).all()


#: How a camera lays out the upright picture for each EXIF orientation.
AS_SAVED = {
    1: lambda p: p,
    2: lambda p: p[:, ::-1],
    3: lambda p: p[::-1, ::-1],
    4: lambda p: p[::-1],
    5: lambda p: p.swapaxes(0, 1),
    6: lambda p: np.rot90(p),
    7: lambda p: p[::-1, ::-1].swapaxes(0, 1),
    8: lambda p: np.rot90(p, -1),
}


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
@pytest.mark.parametrize("orientation", AS_SAVED)
def test_a_wide_picture_is_turned_upright_and_cut_to_its_centre(orientation, name, tmp_path):
    wide = np.pad(np.asarray(quarters()), ((0, 0), (32, 32), (0, 0)))
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(AS_SAVED[orientation](wide)).save(tmp_path / name, exif=exif, quality=95)
    assert np.abs(corners(tmp_path / name) - QUARTERS).max() <= 8


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
@pytest.mark.parametrize("exif", [b"Exif\0\0nonsense", b"Exif\0\0II*\0\x08\0\0\0\xff\xff\x12\x01"])
def test_damaged_metadata_does_not_cost_the_picture(exif, name, tmp_path):
    quarters().save(tmp_path / name, exif=exif, quality=95)
    assert np.abs(corners(tmp_path / name) - QUARTERS).max() <= 6


def test_a_photo_beyond_pillows_limit_is_read(tmp_path, monkeypatch):
    quarters(600).save(tmp_path / "a.jpg")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100_000)
    assert np.abs(corners(tmp_path / "a.jpg") - QUARTERS).max() <= 6


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.sampled_from(["PNG", "JPEG"]), st.floats(0, 0.9), st.binary(max_size=8))
def test_a_file_that_is_cut_short_is_skipped(tmp_path, kind, share, tail):
    whole = io.BytesIO()
    noise = np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8)
    Image.fromarray(noise).save(whole, kind)
    (tmp_path / "a").write_bytes(whole.getvalue()[: int(share * whole.tell())] + tail)
    images, paths, skipped = read_pictures([tmp_path / "a"], 8)
    assert (images.shape, paths, list(skipped)) == ((0, 3, 8, 8), [], [tmp_path / "a"])


def test_a_folder_gives_each_picture_once_and_says_what_it_skipped(tmp_path):
    for folder in ("trip", ".thumbnails", "__MACOSX", "folder.png"):
        (tmp_path / folder).mkdir()
    for name in ("a.png", "copy.png", ".thumbnails/a.png", "__MACOSX/a.png", "._a.png"):
        quarters().save(tmp_path / name)
    quarters(64, QUARTERS[::-1]).save(tmp_path / "trip" / "b.png")
    (tmp_path / "notes.txt").write_text("milk")
    (tmp_path / "gone.jpg").symlink_to(tmp_path / "nowhere")
    (tmp_path / "trip" / "loop").symlink_to(tmp_path)
    images, paths, skipped = read_pictures(visible_files(tmp_path), 16)
    assert paths == [tmp_path / "a.png", tmp_path / "trip" / "b.png"]
    assert images[:, :, 2, 2].tolist() == [[255, 0, 0], [0, 0, 255]]
    assert {path.name: reason for path, reason in skipped.items()} == {
        "copy.png": "the same picture as a.png",
        "gone.jpg": "not a PNG or JPEG",
        "notes.txt": "not a PNG or JPEG",
    }
    assert read_pictures(visible_files(tmp_path), 16, limit=1)[1:] == (paths[:1], {})


def test_names_are_printable_in_any_encoding():
    in_ascii_locale = "café".encode().decode("ascii", "surrogateescape")
    assert printable(in_ascii_locale) == "café"
    assert printable(in_ascii_locale, "ascii") == printable("café", "ascii") == "caf\\xe9"
    assert printable(os.fsdecode(b"caf\xe9")) == "caf\\xe9"


def lossless_jpeg(grey, before=b""):
    """Grey pixels under predictor 1 of ITU T.81, with four bits for each size of a difference."""

    def segment(marker, content):
        return bytes([0xFF, marker]) + (len(content) + 2).to_bytes(2, "big") + content

    predicted = np.roll(grey, 1, 1).astype(int)
    predicted[:, 0] = [128, *grey[:-1, 0]]
    bits = ""
    for difference in (grey - predicted).flatten().tolist():
        size = abs(difference).bit_length()
        bits += f"{size:04b}" + (
            f"{(difference - (difference < 0)) % 2**size:0{size}b}" * (size > 0)
        )
    bits += "1" * (-len(bits) % 8)
    scan = int(bits, 2).to_bytes(len(bits) // 8, "big").replace(b"\xff", b"\xff\x00")
    shape = np.array(grey.shape, ">u2").tobytes()
    return (
        b"\xff\xd8"
        + segment(0xFE, before)
        + segment(0xC3, b"\x08" + shape + b"\x01\x01\x11\x00")
        + segment(0xC4, bytes([0, 0, 0, 0, 9, *[0] * 12, *range(9)]))
        + segment(0xDA, b"\x01\x01\x00\x01\x00\x00")
        + scan
        + b"\xff\xd9"
    )


@pytest.mark.parametrize("thumbnail", [False, True])
def test_a_lossless_jpeg_gives_the_pixels_of_a_png(tmp_path, thumbnail):
    grey, small = quarters(160).convert("L"), io.BytesIO()
    if thumbnail:  # Its own frame marker comes first in the file.
        quarters(8).save(small, "JPEG")
    grey.save(tmp_path / "a.png")
    (tmp_path / "a.jpg").write_bytes(lossless_jpeg(np.asarray(grey), small.getvalue()))
    assert np.array_equal(
        read_picture(tmp_path / "a.jpg", 16), read_picture(tmp_path / "a.png", 16)
    )
