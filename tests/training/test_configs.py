import codecs
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from training.__main__ import main
from training.configs import ConfigParser, decoded

ROOT = Path(__file__).parents[2]
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
CONFIG = """# Réglages de l'été
model:
  class_path: training.continual.Continual  # déjà vu
data:
  batch_size: 7
"""


@pytest.fixture
def parsed(tmp_path, monkeypatch, capsys):
    """The settings that a run with these options would have."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["training"])

    def parse(*options):
        with pytest.raises(SystemExit) as stop:
            main([*options, "--print_config"])
        printed = capsys.readouterr()
        return printed.err if stop.value.code else yaml.safe_load(printed.out)

    return parse


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", UNICODE)
@given(st.text(st.characters(categories=["L", "N", "S"])), st.sampled_from(["\n", "\r\n", "\r"]))
def test_every_unicode_encoding_gives_the_same_values(encoding, mark, value, newline):
    text = "# é\n" + yaml.safe_dump({"name": value}, allow_unicode=True)
    raw = (mark + text.replace("\n", newline)).encode(encoding)
    assert yaml.safe_load(decoded(raw)) == {"name": value}


@pytest.mark.parametrize(
    "raw",
    [
        "# été …\na: 1  # “ça”\n".encode("cp1252"),
        "a: 1 # опыт\n".encode("cp1251"),
        "# 表示の設定\na: 1\n".encode("cp932"),
        codecs.BOM_UTF8 + "a: 1 # é".encode("cp1252"),
        "# one\n".encode("utf-16") + "a: 1\n".encode("utf-16"),
    ],
)
def test_comments_may_be_in_any_code_page(raw):
    assert yaml.safe_load(decoded(raw)) == {"a": 1}


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ("a: 1\nb: été".encode("cp1252"), r"not UTF-8.*'\?t\?' on line 2"),
        ("a: 'x # é'".encode("cp1252"), "not UTF-8.*line 1"),
        ("a: |\n  # é\n".encode("cp1252"), "not UTF-8.*line 1"),
        ("a: x#é".encode("cp1252"), "not UTF-8.*line 1"),
        ("a: Ã© # é".encode("cp1252"), "not UTF-8.*line 1"),
        ("a:\n\xa0\xa0b: 1".encode("cp1252"), "not UTF-8.*line 2"),
        ("a:\xa01\nb: 2".encode(), "no-break spaces"),
        ("a: 1\n".encode("utf-16")[:-1], "starts as UTF-16"),
        (b"a: 1\n" + "b: 2\n".encode("utf-16-le"), "starts as UTF-8, but goes on in another"),
        ("a: 1\n# ".encode("utf-16") + b"\nseed: 20\n", "starts as UTF-16.*goes on in another"),
    ],
)
def test_what_is_ambiguous_is_refused(raw, message):
    with pytest.raises(ValueError, match=message):
        decoded(raw)


def test_every_way_to_pass_a_config_reads_every_encoding(parsed, monkeypatch):
    files = {
        "first.yaml": (CONFIG, "cp1252"),
        "parts/second.yaml": ("trainer: trainer.yaml\nseed_everything: 5\n", "utf-16"),
        "parts/trainer.yaml": ("max_epochs: 3\ndefault_root_dir: été\n", "utf-16-be"),
        "model.yaml": ("class_path: training.few_shot.FewShot  # é\n", "utf-16-le"),
        "data.yaml": ("ways: 4  # é\n", "utf-8-sig"),
    }
    Path("parts").mkdir()
    for name, (text, encoding) in files.items():
        Path(name).write_text(text, encoding, newline="\r\n")
    piped = io.BytesIO('{\n\t"data": {"queries": 2}\n}'.encode("utf-16"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    options = "--config first.yaml -c parts/second.yaml --model model.yaml --data=data.yaml -c -"
    run = parsed("fit", *options.split())
    assert run["seed_everything"] == 5
    assert (run["trainer"]["max_epochs"], run["trainer"]["default_root_dir"]) == (3, "été")
    assert run["model"]["class_path"] == "training.few_shot.FewShot"
    assert [run["data"][key] for key in ("batch_size", "ways", "queries")] == [7, 4, 2]


@pytest.mark.parametrize("option", ["--config", "--model"])
def test_an_ambiguous_value_names_its_file_and_encoding(parsed, option):
    Path("old.yaml").write_text("folder: données\n", "cp1252")
    error = parsed("fit", option, "old.yaml")
    assert "old.yaml is not UTF-8" in error
    assert "'donn?es' on line 1" in error


@pytest.mark.parametrize("text", ["", "# nothing yet\n", "---\n", "data:\n  # ways: 3\ntrainer:\n"])
def test_an_empty_config_or_section_sets_nothing(parsed, text):
    Path("first.yaml").write_text(CONFIG, "utf-8")
    Path("empty.yaml").write_text(text)
    first = "fit", "-c", "first.yaml"
    assert parsed(*first, "-c", "empty.yaml") == parsed(*first)


def test_the_settings_beside_an_empty_section_stay(parsed):
    model = "model:\n  class_path: training.continual.Continual\n  init_args:\n"
    Path("run.yaml").write_text(model + "trainer:\ndata:\n  unseen: 1e-1\n  root: 'été'\n", "utf-8")
    data = parsed("fit", "-c", "run.yaml")["data"]
    assert (data["unseen"], data["root"]) == (0.1, "été")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "model"),
        (CONFIG + "  layout:\n", "data.layout"),
        (CONFIG + "  folder:\n  ways: null\n", "data.ways"),
        (CONFIG + "trainer:\n  max_epochs:\n  accelerator:\n", "trainer.accelerator"),
    ],
)
def test_a_setting_that_needs_a_value_is_named(parsed, capsys, text, message):
    Path("run.yaml").write_text(text, "utf-8")
    with pytest.raises(SystemExit):
        main(["fit", "-c", "run.yaml"])
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has an ASCII locale for files.")
def test_a_run_in_an_ascii_locale_saves_a_config_that_repeats_it(parsed):
    Path("é.yaml").write_text(CONFIG + "trainer:\n  default_root_dir: été\n", "utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": str(ROOT)}
    short = "--trainer.max_epochs=1 --trainer.limit_train_batches=1 --trainer.limit_val_batches=0"
    options = ["fit", "-c", "é.yaml", "--seed_everything=1", "--trainer.devices=1", *short.split()]
    subprocess.run(
        [sys.executable, "-m", "training", *options], env=os.environ | locale, check=True
    )
    assert parsed("fit", "-c", "été/lightning_logs/version_0/config.yaml") == parsed(*options)


def test_the_saved_config_is_utf_8_whatever_the_locale(tmp_path, monkeypatch):
    def windows_open(file, mode="r", *args, encoding=None, **options):
        encoding = encoding or (None if "b" in mode else "cp1252")
        return io.open(file, mode, *args, encoding=encoding, **options)  # noqa: UP020

    parser = ConfigParser()
    parser.add_argument("--name", type=str)
    monkeypatch.setattr("builtins.open", windows_open)
    parser.save(parser.parse_args(["--name=été 猫"]), str(tmp_path / "c.yaml"), multifile=False)
    assert (tmp_path / "c.yaml").read_text("utf-8") == "name: été 猫\n"
