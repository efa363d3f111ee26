import torch

from benchmarks import baselines, report
from benchmarks.rows import row
from benchmarks.speed import lp_by_cvxpy
from benchmarks.timing import summarise


def test_a_table_replaces_only_its_own_block(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("above\n<!-- a -->\nold\n<!-- /a -->\nbelow\n")
    report.write_table(page, "a", ["x"], [[1]], "caption")
    assert (
        page.read_text()
        == "above\n<!-- a -->\n| x |\n| --- |\n| 1 |\n\ncaption\n<!-- /a -->\nbelow\n"
    )


def test_targets_are_printed_and_left_out_of_the_page(tmp_path, capsys):
    page, rows = tmp_path / "page.md", iter([[1, report.verdict(0.5, False), 2]])
    report.write_table(page, "a", ["x", "target", "y"], rows, "caption")
    assert "| x | y |\n| --- | --- |\n| 1 | 2 |\n" in page.read_text()
    assert "| 1 | 0.5: **missed** | 2 |" in capsys.readouterr().out


def test_a_missed_target_is_shown_as_missed():
    result = summarise([3, 1, 9], [2, 2, 2])
    assert row("", "", result, 1)[4:6] == ("1.50 (0.50 to 4.50)", "1.00: **missed**")
    assert row("", "", result, 2)[5] == "2.00: met"


def test_every_peer_solves_an_easy_case():
    patterns = (torch.rand(6, 784) < 0.3).float()
    cues, truth = report.noisy(patterns, 0.3, 60)
    memory = report.filled(patterns)
    answers = (
        baselines.nearest_neighbour(cues, patterns),
        baselines.classical_hopfield(cues, patterns),
        baselines.modern_hopfield(cues, patterns, truth),
        baselines.dense_solve(memory, cues, memory.encoder.affine().weight.float(), 1e-5, 1e-7),
    )
    assert all(torch.equal(answer, truth) for answer in answers)
    # A float32 memory gives up a little of each radius for its own round-off.
    rounded, exact = memory.certify().radius, lp_by_cvxpy(memory.double())
    torch.testing.assert_close(exact.double(), memory.certify().radius, rtol=1e-6, atol=0)
    assert ((0.999 * exact < rounded) & (rounded <= exact)).all()
