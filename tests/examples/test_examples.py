"""Each script runs on its real model, which the first run downloads from Hugging Face.

The scripts are imported in the tests, so that only the worker that runs them loads transformers.
"""

import inspect
import json
import re

import matplotlib.pyplot as plt
import pytest


def test_text(capsys):
    from examples import text

    text.main()
    printed = capsys.readouterr().out
    assert int(re.search(r"answered rightly: (\d+) of 12", printed)[1]) >= 11
    assert "Strangers turned away: 6 of 6" in printed
    top = re.findall(r"  (\d\.\d\d)  (\w+)", printed.split("The top five")[1])
    assert (len(top), top[0][1]) == (5, "refund")
    assert [distance for distance, _ in top] == sorted(distance for distance, _ in top)
    assert "went from gifts to None" in printed
    assert "loaded 11 questions. The same answers: True" in printed


def test_text_from_a_file_chooses_its_limit_on_the_validation_questions(tmp_path, capsys):
    from examples import text

    own, path = text.own_questions(), tmp_path / "data_full.json"
    strangers = [(sentence, "oos") for sentence in own.strangers]
    # These validation questions are stored ones, so the limit is zero and nothing else is answered.
    parts = {"train": own.train, "val": own.train, "test": own.test, "oos_test": strangers}
    path.write_text(json.dumps(parts))
    text.main([str(path)])
    unlimited, limited = capsys.readouterr().out.split("With within=0.00:")
    assert int(re.search(r"answered rightly: (\d+) of 12", unlimited)[1]) >= 11
    assert "turned away: 0 of 6" in unlimited
    assert "answered rightly: 0 of 12" in limited
    assert "turned away: 6 of 6" in limited


EMPTY = json.dumps({part: [] for part in ("train", "val", "test", "oos_test")})


@pytest.mark.parametrize("content", [None, "not JSON", "[]", '{"train": []}', EMPTY])
def test_text_refuses_another_file(content, tmp_path, capsys):
    from examples import text

    path = tmp_path / "other.json"
    if content is not None:
        path.write_text(content)
    with pytest.raises(SystemExit, match="2"):
        text.main([str(path)])
    assert "other.json" in capsys.readouterr().err


def test_editing(capsys):
    from examples import editing

    editing.main()
    printed = capsys.readouterr().out
    assert "Edits that take effect: 100 of 100" in printed
    assert "The capital of France is the -> Boston" in printed
    assert re.findall(r"(?:bit-identical|original ones): (\w+)", printed) == ["True"] * 3
    table = [row.split() for row in re.findall(r"^[ \d.]{20,}$", printed, re.M)]
    assert table[0] == ["0.25", "0", "0", "0", "0"]
    assert min(int(table[-1][1]), int(table[-1][3])) > 90
    assert len(inspect.getsourcelines(editing.Edited)[0]) < 10


def test_images(tmp_path, capsys):
    from examples import images

    images.main(["--output", str(tmp_path / "out.png")])
    steps = re.findall(r"(\d+) +(\d+) of (\d+)", capsys.readouterr().out)
    assert [(int(stored), int(asked)) for stored, _, asked in steps] == [
        (18 * count, 6 * count) for count in range(1, 6)
    ]
    assert all(int(right) >= 0.85 * int(asked) for _, right, asked in steps)
    titles = [ax.get_title() for ax in plt.gcf().axes]
    assert all(titles[at].split()[0] == titles[at + 1].split()[0] for at in range(0, 30, 6))
    assert plt.imread(tmp_path / "out.png").std() > 0.1
    plt.close()


def test_images_from_an_untidy_folder(tmp_path, capsys):
    from examples import images

    for name, count, channel in (
        ("red $_$", 1, 0),
        ("same red", 1, 0),
        ("vert é", 2, 1),
        ("empty", 0, 0),
    ):
        (tmp_path / name).mkdir()
        (tmp_path / name / "notes.txt").touch()
        for number in range(count):
            colour = [0.0, 0.0, 0.0]
            colour[channel] = 1 - 0.1 * number
            plt.imsave(tmp_path / name / f"{number}.JPG", [[colour] * 9] * (5 + number))
    images.main([str(tmp_path), "--output", str(tmp_path / "out.png")])
    assert re.search(r"2 +1 of 1  vert é", capsys.readouterr().out)
    plt.close()
    with pytest.raises(SystemExit, match="2"):
        images.main([str(tmp_path / "vert é")])
    assert "a subfolder for each class" in capsys.readouterr().err
