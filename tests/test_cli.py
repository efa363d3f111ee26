import io
import re
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

from torch_tln.cli import main


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ("", 10),
        ("--count 20 --consolidate --mask --noise 0.2", 20),
        ("--count 1000 --encoder nearest --capacity 500 --forget 100 --noise 0.1 --seed 3", 400),
    ],
)
@pytest.mark.usefixtures("_brief_consolidation")
def test_the_demo_recalls_and_draws(options, count, tmp_path, capsys):
    main(["demo", "--output", str(tmp_path / "out.png"), *options.split()])
    printed = capsys.readouterr().out
    assert f"100.0% ({count} of {count})" in printed
    assert "certified radius" in printed
    assert plt.imread(tmp_path / "out.png").std() > 0.1


def test_the_demo_reports_a_fragile_memory_and_its_failures(tmp_path, capsys):
    main(["demo", "--output", str(tmp_path / "out.png"), "--count", "300"])
    printed = capsys.readouterr()
    assert "--consolidate" in printed.err
    assert float(printed.out.split("Recall rate: ")[1].split("%")[0]) < 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--count 0", "--count"),
        ("--count 900", "--encoder nearest"),
        ("--noise nan", "--noise"),
        ("--forget 10", "--forget"),
        ("--device nowhere", "--device"),
        ("--output missing/out.png", "create that folder"),
    ],
)
def test_bad_options_end_with_one_clear_line(options, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", *options.split()])
    assert message in capsys.readouterr().err


def test_the_version_is_the_packages(capsys):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"torch-tln {project['project']['version']}\n"


@pytest.mark.parametrize("options", ["--noise 0", "--count 200 --encoder nearest --noise 1.2"])
def test_the_picture_frames_the_recalls_that_the_table_calls_wrong(options, tmp_path, capsys):
    main(["demo", "--output", str(tmp_path / "out.png"), *options.split()])
    printed = capsys.readouterr().out
    answers = re.findall(r" (yes|no)$", printed, re.M)
    framed = [round(frame.get_x() / 28) for frame in plt.gca().patches]
    assert framed == [column for column, answer in enumerate(answers) if answer == "no"]
    red = plt.imread(tmp_path / "out.png")[..., :3] @ [1, -1, 0] > 0.5
    assert bool(framed) == red.any() == ("100.0%" not in printed) == (options != "--noise 0")


@pytest.fixture
def album(tmp_path):
    """Six different pictures, among files that are not."""
    folder, random = tmp_path / "fotos é", np.random.default_rng(0)
    (folder / "trip").mkdir(parents=True)
    kinds = {"IMG_1.JPG": "RGB", "café 猫.jpeg": "CMYK", "logo.PNG": "RGBA", "trip/scan.png": "1"}
    for name, mode in (kinds | {"map.png": "P", "grey.jpg": "L"}).items():
        blocks = Image.fromarray(random.integers(0, 256, (6, 6, 3), np.uint8))
        blocks.resize(random.integers(40, 300, 2).tolist()).convert(mode).save(folder / name)
    (folder / "IMG_1 (copy).JPG").write_bytes((folder / "IMG_1.JPG").read_bytes())
    (folder / "cut.png").write_bytes((folder / "logo.PNG").read_bytes()[:200])
    for name in ("notes.txt", ".DS_Store", "._IMG_1.JPG"):
        (folder / name).write_text("not a picture")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ("", 6),
        ("--count 1", 1),
        ("--consolidate --mask", 6),
        ("--encoder nearest --mask --count 6 --capacity 4 --forget 1 --seed 2", 3),
    ],
)
@pytest.mark.usefixtures("_brief_consolidation")
def test_the_demo_recalls_a_folder_of_pictures(album, options, count, capsys):
    (album / "out.png").write_bytes(b"")
    main(["demo", "--images", str(album), "--output", str(album / "out.png"), *options.split()])
    printed = capsys.readouterr()
    assert f"100.0% ({count} of {count})" in printed.out
    assert "out.png" not in printed.err
    if count == 6:
        assert "café 猫.jpeg" in printed.out
        assert re.findall(r"Skipped .*?: (\w+)", printed.err) == ["the", "unreadable", "not"]
    assert np.ptp(plt.imread(album / "out.png")[..., :3], axis=-1).any()


def test_blank_pages_get_the_encoder_that_can_store_them(tmp_path, capsys):
    for level in (0, 128, 255):
        Image.new("L", (9, 9), level).save(tmp_path / f"{level}.png")
    command = ["demo", "--images", str(tmp_path), "--output", str(tmp_path / "out.png")]
    main(command)
    printed = capsys.readouterr()
    assert "(3 of 3)" in printed.out
    assert "--encoder nearest" in printed.err
    with pytest.raises(SystemExit, match="2"):
        main([*command, "--encoder", "pinv"])


@pytest.mark.parametrize(
    ("inside", "options", "message"),
    [
        ("", "--count 7", "from 1 to 6"),
        ("", "--forget 6", "from 0 to 5"),
        ("missing", "", "not a folder"),
        ("logo.PNG", "", "not a folder"),
        ("empty", "", "no readable PNG or JPEG"),
    ],
)
def test_an_unfit_folder_is_named(album, inside, options, message, capsys):
    (album / "empty").mkdir()
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--images", str(album / inside), *options.split()])
    assert message in capsys.readouterr().err


def test_names_are_escaped_for_a_terminal_that_lacks_their_letters(album, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", terminal)
    monkeypatch.setattr("sys.stderr", terminal)
    (album / "é.txt").touch()
    main(["demo", "--images", str(album), "--output", str(album / "é.png")])
    for name in (rb"caf\xe9 \u732b.jpeg", rb"\xe9.txt", rb"\xe9.png"):
        assert name in terminal.buffer.getvalue()
