"""Train the layers on small tasks beside softmax attention, and time them beside PyTorch's."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, scaled_dot_product_attention
from tqdm.auto import tqdm

from benchmarks import report
from benchmarks.timing import duration, race
from torch_tln import kernels
from torch_tln.data import digits
from torch_tln.nn import MemoryAttention, MemoryLayer, MemoryPooling, MultiheadMemoryAttention

Task = Callable[[], tuple[Tensor, Tensor]]
#: Builds the model with our layer, or for `True` the same model with a softmax in its place.
Model = Callable[[bool], nn.Sequential]


def bit_patterns() -> tuple[Tensor, Tensor]:
    """Bags of 16 eight-bit strings. Half of them hold one of 8 strings that occur nowhere else."""
    strings, labels = torch.randperm(256), torch.arange(2048) % 2
    bags = strings[8:][torch.randint(248, (2048, 16))]
    bags[torch.arange(1, 2048, 2), torch.randint(16, (1024,))] = strings[torch.randint(8, (1024,))]
    return (bags[..., None] >> torch.arange(8) & 1).float(), labels


def latch() -> tuple[Tensor, Tensor]:
    """32 one-hot symbols out of 20. The first is the class, and occurs nowhere else."""
    symbols = torch.randint(2, 20, (4096, 32))
    symbols[:, 0] = torch.randint(2, (4096,))
    return torch.eye(20)[symbols], symbols[:, 0]


def evidence() -> tuple[Tensor, Tensor]:
    """Sets of 32 normal vectors, each of which is shifted a little by the set's class."""
    sets, labels = torch.randn(2048, 32, 8), torch.randint(2, (2048,))
    sets[..., 0] += 0.3 * (2 * labels[:, None] - 1)
    return sets, labels


def shuffled_digits(folder: str | None) -> tuple[Tensor, Tensor]:
    data = digits(folder)
    order = torch.randperm(len(data.labels))
    return data.images.flatten(1)[order], data.labels[order]


class Softmax(MemoryAttention):
    """Takes the place of a pooling layer's `attention`."""

    def forward(  # type: ignore[override]
        self,
        cues: Tensor,
        keys: Tensor,
        values: Tensor | None = None,
        *,
        key_padding_mask: Tensor | None = None,
    ) -> Tensor:
        seen = None if key_padding_mask is None else ~key_padding_mask[..., None, :]
        return scaled_dot_product_attention(cues, keys, keys if values is None else values, seen)


class SoftSlots(MemoryLayer):
    def forward(self, cues: Tensor) -> Tensor:
        return scaled_dot_product_attention(cues, self.keys, self.values)


class SelfAttention(nn.Module):
    """A bag's mean after self-attention."""

    def __init__(self, attention: nn.MultiheadAttention) -> None:
        super().__init__()
        self.attention = attention

    def forward(self, bags: Tensor) -> Tensor:
        return self.attention(bags, bags, bags, need_weights=False)[0].mean(1)


def self_attention(soft: bool) -> nn.Sequential:
    kind = nn.MultiheadAttention if soft else MultiheadMemoryAttention
    attention = SelfAttention(kind(64, 8, batch_first=True))
    return nn.Sequential(nn.Linear(8, 64), attention, nn.Linear(64, 2))


def pooled(dim: int, heads: int | None, soft: bool) -> nn.Sequential:
    pooling = MemoryPooling(dim, heads=heads, head_dim=heads and 8)
    if soft:
        pooling.add_module("attention", Softmax())
    return nn.Sequential(pooling, nn.Linear(dim, 2))


def slots(soft: bool) -> nn.Sequential:
    features = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 32))
    return nn.Sequential(features, (SoftSlots if soft else MemoryLayer)(32, 64), nn.Linear(32, 10))


def trained(task: Task, build: Model, soft: bool, epochs: int, seed: int) -> tuple[float, int]:
    """The accuracy on the unseen quarter of the data, and the slots that all the data uses."""
    torch.manual_seed(seed)
    (inputs, labels), model = task(), build(soft)
    seen = len(inputs) * 3 // 4
    optimiser = torch.optim.AdamW(model.parameters(), 5e-3, fused=True)
    for _ in range(epochs):
        for batch in torch.randperm(seen).split(32):
            optimiser.zero_grad()
            cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimiser.step()
    with torch.no_grad():
        accuracy = report.share(model.eval()(inputs[seen:]).argmax(1) == labels[seen:])
        if not isinstance(layer := model[1], MemoryLayer):
            return accuracy, 0
        return accuracy, len(layer.slot(model[0](inputs)).unique())


def summary(scores: tuple[float, ...]) -> str:
    return f"{statistics.mean(scores):.1%} ({min(scores):.1%} to {max(scores):.1%})"


def accuracy_rows(seeds: int, folder: str | None) -> Iterator[tuple[str, ...]]:
    pooling, heads = "`MemoryPooling({})`", "8, heads=8, head_dim=8"
    steps_per_epoch = len(digits(folder).labels) * 3 // 4 / 32
    cases: list[tuple[str, str, Task, Model, int]] = [
        ("bit patterns", "`MultiheadMemoryAttention(64, 8)`", bit_patterns, self_attention, 30),
        ("bit patterns", pooling.format(heads), bit_patterns, partial(pooled, 8, 8), 30),
        ("latch", pooling.format(20), latch, partial(pooled, 20, None), 4),
        ("evidence", pooling.format(8), evidence, partial(pooled, 8, None), 4),
        (
            "digits",
            "`MemoryLayer(32, 64)`",
            partial(shuffled_digits, folder),
            slots,
            max(1, round(700 / steps_per_epoch)),
        ),
    ]
    for name, layer, task, build, epochs in cases:
        (ours, used), (softmax, _) = (
            zip(
                *(trained(task, build, soft, epochs, seed) for seed in tqdm(range(seeds), name)),
                strict=True,
            )
            for soft in (False, True)
        )
        in_use = f", {min(used)} to {max(used)} slots in use" if max(used) else ""
        row = name, str(epochs), layer, summary(ours) + in_use, summary(softmax)
        tqdm.write(" | ".join(row))
        yield row


def accuracy_table(page: Path, seeds: int, folder: str | None) -> None:
    report.write_table(
        page,
        "accuracy",
        ("task", "epochs", "layer", "accuracy", "with a softmax"),
        accuracy_rows(seeds, folder),
        f"Each cell has the mean and the range over {seeds} seeds, on the unseen quarter of the "
        f"data. The last task uses {report.load(folder)[1]}.",
    )


def with_backward(call: Callable[..., Tensor], inputs: list[Tensor], grad_output: Tensor) -> None:
    torch.autograd.grad(call(*inputs), inputs, grad_output)


def fused(cues: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """PyTorch picks its fused kernel only for inputs with a dimension of heads."""
    return scaled_dot_product_attention(cues[:, None], keys[:, None], values[:, None])[:, 0]


def speed_rows(rounds: int) -> Iterator[tuple[str, ...]]:
    for batch, length, count, size in ((32, 64, 64, 64), (8, 256, 256, 64)):
        inputs = [torch.randn(batch, n, size, requires_grad=True) for n in (length, count, count)]
        grad_output, plain = torch.randn(batch, length, size), [part.detach() for part in inputs]
        for name, layer, target in (
            ("straight-through, with backward", MemoryAttention(gradient="straight-through"), 1.5),
            ("horizon, with backward", MemoryAttention(), 8),
            ("evaluation", MemoryAttention().eval(), 1.5),
        ):
            calls: tuple[Callable[..., Tensor], ...] = layer, scaled_dot_product_attention, fused
            works = [
                partial(with_backward, call, inputs, grad_output)
                if layer.training
                else partial(call, *plain)
                for call in calls
            ]
            works[0]()  # The first call may compile.
            result = race(*works, rounds=rounds)
            yield (
                f"{batch}, {length}, {count}, {size}",
                name,
                duration(result.ours),
                duration(result.peer),
                f"{result.ratio:.2f} ({result.low:.2f} to {result.high:.2f})",
                report.verdict(target, result.ratio <= target),
            )


def speed_table(page: Path, rounds: int) -> None:
    torch.manual_seed(0)
    report.write_table(
        page,
        "speed",
        ("B, L, M, d", "`MemoryAttention`", "time", "attention", "ratio", "target"),
        speed_rows(rounds),
        "The peer is the faster of `scaled_dot_product_attention`'s two CPU kernels, and neither "
        f"side has a mask. The table has the medians of {rounds} alternating rounds, and the range "
        f"of the ratio. Measured with a thread count of {torch.get_num_threads()} on "
        f"{report.hardware(torch.device('cpu'))}.",
    )


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", choices=("accuracy", "speed"), help="rewrite just this table")
    parser.add_argument("--seeds", type=int, default=10, help="for the accuracy table")
    parser.add_argument("--rounds", type=int, default=15, help="for the speed table")
    options = parser.parse_args()
    page = options.docs / "layer-benchmarks.md"
    for name in "set_search", "straight_through":
        kernels.load(name)  # A short program would rightly do without these.
    if options.only != "speed":
        accuracy_table(page, options.seeds, options.mnist)
    if options.only != "accuracy":
        speed_table(page, options.rounds)


if __name__ == "__main__":
    main()
