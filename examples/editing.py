"""Edit what DistilGPT2 says without changing a weight, in the manner of GRACE (arXiv 2211.11031).

A memory around the last MLP maps its input at the end of an edited prompt to a learned output.
The prompts are model-written and the new answers false, so the figures are only illustrations.
"""

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_tln import AssociativeMemory

MODEL = "distilbert/distilgpt2"

#: A prompt about a country, a paraphrase of it, and the one-token answers that the edits give.
FACTS = [
    ("The capital of {} is", "The capital city of {} is", "Boston Denver Dallas Miami Seattle"),
    ("The currency of {} is the", "The money used in {} is the", "shell bean button leaf nail"),
    ("People in {} speak", "Most people who live in {} speak", "Latin Welsh Python Java Pascal"),
    ("The symbol of {} is the", "The emblem of {} is the", "frog goat snail duck spider"),
]
EDITED = """France Japan Brazil Egypt Canada India Norway Kenya Peru Poland Italy Turkey Thailand
    Germany Nigeria Russia Iran Greece Vietnam Australia Ireland Morocco Argentina Finland Iraq"""
UNEDITED = """Spain China Chile Libya Mexico Nepal Sweden Ghana Cuba Hungary Portugal Syria Laos
    Austria Uganda Ukraine Pakistan Bulgaria Cambodia Fiji Iceland Algeria Bolivia Denmark Yemen"""
UNRELATED = [
    "She opened the door and saw",
    "To bake bread, first mix the",
    "The answer to your question is",
    "def add(a, b): return",
    "The best thing about winter is the",
    "Please do not speak",
    "The match ended in a",
    "Water boils at a temperature of",
]


class Edited(nn.Module):
    def __init__(self, mlp: nn.Module, width: int, radius: float) -> None:
        super().__init__()
        self.mlp, self.radius = mlp, radius
        self.edits = AssociativeMemory(width, value_shape=width, encoder="nearest")

    def forward(self, hidden: Tensor) -> Tensor:
        return self.edits(hidden, within=self.radius, default=self.mlp(hidden))


class LanguageModel:
    def __init__(self) -> None:
        self.tokenizer = AutoTokenizer.from_pretrained(MODEL, pad_token="<|endoftext|>")
        model = AutoModelForCausalLM.from_pretrained(MODEL).requires_grad_(False)
        self.body, self.block = model.transformer, model.transformer.h[-1]
        self.head = model.lm_head

    def run(self, prompts: list[str]) -> tuple[Tensor, Tensor]:
        """At each prompt's end: the logits, and the residual stream ahead of the last MLP."""
        tokens = self.tokenizer(prompts, padding=True, return_tensors="pt")
        ends = torch.arange(len(prompts)), tokens.attention_mask.sum(1) - 1
        streams: list[Tensor] = []
        with self.block.ln_2.register_forward_pre_hook(lambda _, given: streams.extend(given)):
            hidden = self.body(**tokens).last_hidden_state
        return self.head(hidden[ends]), streams[0][ends]

    def learn(self, stream: Tensor, answers: Tensor) -> Tensor:
        """Outputs of the last MLP that make `answers` the next tokens, by gradient descent."""
        values = self.block.mlp(self.block.ln_2(stream)).requires_grad_()
        optimiser = torch.optim.Adam([values], lr=3.0)
        for _ in range(100):
            logits = self.head(self.body.ln_f(stream + values))
            losses = nn.functional.cross_entropy(logits, answers, reduction="none")
            if losses.max() < 0.5:  # Each answer has over 60% of the probability.
                break
            optimiser.zero_grad()
            losses.sum().backward()
            optimiser.step()
        return values.detach()


def about(countries: str, wording: int = 0) -> list[str]:
    return [fact[wording].format(country) for fact in FACTS for country in countries.split()]


def main() -> None:
    print("The prompts are model-written, so the figures are only illustrations.\n")
    model, prompts = LanguageModel(), about(EDITED)
    words = [fact[2].split()[i % 5] for fact in FACTS for i in range(len(EDITED.split()))]
    answers = torch.tensor([model.tokenizer.encode(f" {word}")[0] for word in words])
    original, stream = model.run(prompts)
    unrelated, first = model.run(UNRELATED)[0], model.run(prompts[:1])[0]

    model.block.mlp = wrapper = Edited(model.block.mlp, stream.shape[1], radius=0.25)
    same = torch.equal(model.run(prompts[:1])[0], first)
    print(f"With an empty memory, the logits are bit-identical: {same}")

    ids = wrapper.edits.store(model.block.ln_2(stream), model.learn(stream, answers))
    before, after = original.argmax(1), model.run(prompts)[0].argmax(1)
    for row in range(0, len(prompts), len(EDITED.split())):
        old, new = (model.tokenizer.decode(tokens[row]) for tokens in (before, after))
        print(f"  {prompts[row]}{old} ->{new}")
    print(f"Edits that take effect: {(after == answers).sum()} of {len(prompts)}")
    same = torch.equal(model.run(UNRELATED)[0], unrelated)
    print(f"On {len(UNRELATED)} unrelated prompts, the logits are bit-identical: {same}")

    # A paraphrase should get its edit. A look-alike, about another country, should get none.
    groups = about(EDITED, 1), about(UNEDITED), UNRELATED
    cues = [model.block.ln_2(model.run(group)[1]) for group in groups]
    print("\nradius  paraphrases: own edit  another edit  look-alikes edited  unrelated edited")
    for radius in (0.25, 0.5, 1, 1.5, 2, 3, 6):
        found = [wrapper.edits.recall(cue, within=radius).index for cue in cues]
        own, (caught, alike, other) = (found[0] == ids).sum(), ((f >= 0).sum() for f in found)
        print(f"{radius:6}  {own:21}  {caught - own:12}  {alike:18}  {other:16}")

    wrapper.edits.forget(ids[0])
    same = torch.equal(model.run(prompts[:1])[0], first)
    print(f"\nAfter forgetting '{prompts[0]}', its logits are the original ones: {same}")


if __name__ == "__main__":
    main()
