"""The rows of the tables on speed."""

from torch import Tensor

from benchmarks.report import share, verdict
from benchmarks.timing import Race, duration

CUES = 1024
Row = tuple[str, ...]
HEAD = "work", "peer", "ours", "peer's", "ours / peer (range)", "target", "same answer"


def row(
    work: str, peer: str, result: Race, target: float | None, agree: Tensor | None = None
) -> Row:
    """`target` is the largest ratio allowed. Small ratios are shown as 1/n."""

    def ratio(value: float) -> str:
        return f"1/{1 / value:.0f}" if value < 0.1 else f"{value:.2f}"

    outcome = "" if target is None else verdict(ratio(target), result.ratio <= target)
    spread = f"{ratio(result.ratio)} ({ratio(result.low)} to {ratio(result.high)})"
    same = "" if agree is None else f"{share(agree):.1%}"
    return work, peer, duration(result.ours), duration(result.peer), spread, outcome, same


def require(agree: Tensor, least: float, what: str) -> Tensor:
    if share(agree) < least:
        raise SystemExit(f"Only {share(agree):.1%} of the answers agree with {what}.")
    return agree
