import matplotlib.pyplot as plt
import pytest

from torch_tln.cli import main


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ("", 10),
        ("--count 20 --consolidate --mask --noise 0.2", 20),
        ("--count 1000 --encoder nearest --capacity 500 --forget 100 --noise 0.1 --seed 3", 400),
    ],
)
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
