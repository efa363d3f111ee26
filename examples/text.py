"""Route questions by their meaning, with MiniLM embeddings and string labels.

The data set is CLINC150, by Larson et al. (arXiv:1909.02027, CC BY 3.0). Give the path of its file
data_full.json, from github.com/clinc/oos-eval. With no path, the script runs on a few model-written
sentences, which only show that it works.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.sentences import embedder
from torch_tln import AssociativeMemory

#: The limit on the distance is chosen so that this share of the validation questions is within it.
ACCEPTED = 0.95
#: The limit, in 1 - cos, for the sentences below, which have no validation questions.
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


class Questions(NamedTuple):
    """Pairs of a question and its label, and `strangers`, to which no label applies."""

    train: list[tuple[str, str]]
    validation: list[tuple[str, str]]
    test: list[tuple[str, str]]
    strangers: list[str]


def own_questions() -> Questions:
    train = [(question, label) for question, label, _ in QUESTIONS]
    return Questions(train, [], [(other, label) for _, label, other in QUESTIONS], STRANGERS)


def read_clinc(path: Path) -> Questions:
    try:
        data = json.loads(path.read_text("utf-8"))
        train, validation, test, strangers = (
            [(text, label) for text, label in data[part]]
            for part in ("train", "val", "test", "oos_test")
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not CLINC150's data_full.json: {error!r}") from error
    if not (train and validation and test and strangers):
        raise ValueError(f"{path} is not CLINC150's data_full.json: one of its parts is empty.")
    return Questions(train, validation, test, [text for text, _ in strangers])


def route(data: Questions) -> None:
    embed = embedder()
    questions, labels = zip(*data.train, strict=True)
    asked, truth = zip(*data.test, strict=True)
    print(f"Embedding and storing {len(questions):,} questions with {len(set(labels))} labels.")
    keys = embed(questions)
    # With duplicates="keep", the id of a question is its row number.
    memory = AssociativeMemory(keys.shape[1], encoder="nearest", metric="cosine", duplicates="keep")
    memory.store(keys, labels=labels)

    within = WITHIN
    if data.validation:
        distances = memory.search(embed([text for text, _ in data.validation]), 1).distance
        within = distances.quantile(ACCEPTED).item()
    cues, strangers = embed(asked), embed(data.strangers)
    for limit in None, within:
        answers = memory.classify(cues, within=limit)
        right = sum(answer == label for answer, label in zip(answers, truth, strict=True))
        rejected = memory.classify(strangers, within=limit).count(None)
        print("\nWith no limit:" if limit is None else f"\nWith within={limit:.2f}:")
        print(f"  Questions answered rightly: {fraction(right, len(cues))}")
        print(f"  Strangers turned away: {fraction(rejected, len(strangers))}")

    print(f"\nThe top five for: {asked[0]}")
    near = memory.search(cues[0], 5)
    for id_, distance, label in zip(*near, memory.lookup(near.index).label, strict=True):
        print(f"  {distance:.2f}  {label:9}  {questions[id_]}")

    label = memory.classify(cues[-1])
    memory.forget(memory.find(label))
    after = memory.classify(cues, within=within)
    print(f"\nForgot the label {label}, and asked again: {asked[-1]}")
    print(f"The answer went from {answers[-1]} to {after[-1]}.")

    with tempfile.TemporaryDirectory() as folder:
        memory.save(Path(folder, "questions.safetensors"))
        loaded = AssociativeMemory.load(Path(folder, "questions.safetensors"))
    same = loaded.classify(cues, within=within) == after
    print(f"Saved and loaded {len(loaded):,} questions. The same answers: {same}")


def fraction(count: int, total: int) -> str:
    return f"{count:,} of {total:,} ({count / total:.1%})"


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clinc", type=Path, nargs="?", help="CLINC150's data_full.json")
    path = parser.parse_args(argv).clinc
    if path is None:
        print("No data set was given. These few sentences only show that the script works.")
    try:
        data = own_questions() if path is None else read_clinc(path.expanduser())
    except (ValueError, OSError) as error:
        parser.exit(2, f"{error}\n")
    route(data)


if __name__ == "__main__":
    main(sys.argv[1:])
