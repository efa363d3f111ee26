import pytest

from benchmarks import soundness
from torch_tln.certify.wedges import ConeProof
from torch_tln.dynamics import Chain


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(soundness, "CHAINS", 20)
    monkeypatch.setattr(soundness, "STARTS", 20)
    monkeypatch.setattr(soundness, "ATTACKS", {"pinv": 1})
    monkeypatch.setattr(soundness, "WEAKENED", {})


def test_a_wrong_constant_in_the_package_stops_the_run(images, tmp_path, monkeypatch):
    monkeypatch.setattr(Chain, "lam", 0.6)
    with pytest.raises(SystemExit, match=r"COUNTEREXAMPLE.*boundary"):
        soundness.search(images, "digits", tmp_path / "page.md")


def test_a_radius_that_is_too_large_stops_the_run(images, tmp_path, monkeypatch):
    radii = ConeProof.radii
    monkeypatch.setattr(ConeProof, "radii", lambda *arguments: 3 * radii(*arguments))
    with pytest.raises(SystemExit, match=r"COUNTEREXAMPLE.*attacks"):
        soundness.search(images, "digits", tmp_path / "page.md")


def test_a_control_that_finds_nothing_stops_the_run(images, tmp_path, monkeypatch):
    monkeypatch.setattr(soundness, "WEAKENED", {"no change": {}})
    with pytest.raises(SystemExit, match="too weak"):
        soundness.search(images, "digits", tmp_path / "page.md")
