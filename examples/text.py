"""Route a shop's questions by their meaning, with MiniLM embeddings and string labels.

The sentences and labels are model-written, so the figures are only illustrations.
"""

import tempfile
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

from torch_tln import AssociativeMemory

MODEL = "sentence-transformers/all-MiniLM-L6-v2"

#: A sentence further than this, in 1 - cos, from every stored question is a stranger.
WITHIN = 0.7

#: Each stored question, its label, and a paraphrase that is never stored.
QUESTIONS = [
    ("How do I get my money back?", "refund", "I would like a refund, please."),
    (
        "Can I return an item that I don't want?",
        "refund",
        "Is it possible to send a purchase back?",
    ),
    ("Where is my parcel?", "delivery", "My package still hasn't arrived."),
    ("How long does shipping take?", "delivery", "How many days until my order is delivered?"),
    ("I forgot my password.", "account", "I can't remember my login details."),
    ("How do I delete my account?", "account", "Please close my profile for good."),
    ("Which credit cards do you accept?", "payment", "Can I pay with Visa?"),
    ("I was charged twice for one order.", "payment", "You billed me two times."),
    ("When is the shop open?", "hours", "What are your opening hours?"),
    ("Are you closed on public holidays?", "hours", "Do you open on Christmas Day?"),
    ("The product stopped working after a week.", "repair", "My new device has already broken."),
    ("Do you sell gift cards?", "gifts", "Can I buy a gift voucher?"),
]
STRANGERS = [
    "What is the tallest mountain in Africa?",
    "My cat keeps scratching the sofa.",
    "Explain how photosynthesis works.",
    "Who won the football last night?",
    "How long should I boil an egg?",
    "Where is the nearest railway station?",
]


def embed(sentences: list[str]) -> Tensor:
    """The mean of each sentence's token embeddings, [N, 384]."""
    tokens = AutoTokenizer.from_pretrained(MODEL)(sentences, padding=True, return_tensors="pt")
    with torch.no_grad():
        hidden = AutoModel.from_pretrained(MODEL)(**tokens).last_hidden_state
    real = tokens.attention_mask[..., None]
    return (hidden * real).sum(1) / real.sum(1)


def main() -> None:
    questions, labels, paraphrases = (list(column) for column in zip(*QUESTIONS, strict=True))
    asked = paraphrases + STRANGERS
    keys, cues = embed(questions + asked).split([len(questions), len(asked)])
    memory = AssociativeMemory(keys.shape[1], encoder="nearest", metric="cosine")
    ids = memory.store(keys, labels=labels)
    question_of = dict(zip(ids.tolist(), questions, strict=True))

    print("The sentences are model-written, so the figures are only illustrations.\n")
    answers = memory.classify(cues, within=WITHIN)
    distances = memory.search(cues, 1).distance[:, 0]
    for sentence, answer, distance in zip(asked, answers, distances, strict=True):
        print(f"  {distance:.2f}  {answer or '-':9}{sentence}")
    right = sum(answer == label for answer, label in zip(answers, labels, strict=False))
    print(f"Paraphrases answered rightly: {right} of {len(labels)}")
    print(f"Strangers turned away: {answers[len(labels) :].count(None)} of {len(STRANGERS)}")

    print(f"\nThe top five for: {asked[0]}")
    near = memory.search(cues[0], 5)
    for id_, distance, label in zip(*near, memory.lookup(near.index).label, strict=True):
        print(f"  {distance:.2f}  {label:9}{question_of[int(id_)]}")

    last = len(questions) - 1
    memory.forget(ids[last])
    after = memory.classify(cues, within=WITHIN)
    print(f"\nForgot: {questions[last]}")
    print(f"The answer to its paraphrase went from {answers[last]} to {after[last]}.")

    with tempfile.TemporaryDirectory() as folder:
        memory.save(Path(folder, "questions.safetensors"))
        loaded = AssociativeMemory.load(Path(folder, "questions.safetensors"))
    same = loaded.classify(cues, within=WITHIN) == after
    print(f"Saved and loaded {len(loaded)} questions. The same answers: {same}")


if __name__ == "__main__":
    main()
