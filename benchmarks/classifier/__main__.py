"""Train prototype classifiers, certify and attack them, and rewrite their tables in docs/.

Each data set that is given is measured. With none, a short run on the packaged digits shows how it
works. That run, and any with --validate, writes into runs/classifier instead of the docs.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks import features, report
from benchmarks.classifier import drift, intents, pixels, tasks
from benchmarks.classifier.fitting import Fitter, Split

SCRATCH = Path("runs/classifier")
PARTS = ("mnist", "tasks", "fashion", "features", "drift", "intents")


def parser() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(prog="make classifier", description=__doc__)
    add = options.add_argument
    add("--mnist", help="a folder with MNIST's training and test files")
    add("--fashion", help="a folder with Fashion-MNIST's training and test files")
    add("--clinc", type=Path, help="CLINC150's data_full.json; MiniLM is downloaded")
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="measure only these")
    add("--validate", action="store_true", help="measure on validation data, to choose settings")
    add("--attacked", type=int, default=10_000, help="how many images to attack")
    add("--precision", default="32-true", help="for training, such as bf16-mixed")
    add("--threads", type=int, default=1, help="times are CPU times, so one thread is fairest")
    add("--trained", type=Path, help="a folder in which to keep trained prototypes for reuse")
    add("--docs", type=Path, help="the pages to rewrite")
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser().parse_args(arguments)
    real = options.mnist or options.fashion or options.clinc
    docs = options.docs or (report.DOCS if real and not options.validate else SCRATCH)
    torch.set_num_threads(options.threads)
    fitter = Fitter(options.precision, options.trained)
    # Both folders are read first, so that a wrong one fails before the training.
    digits, garments = (
        Split.standard(name, folder, options.validate) if folder else None
        for name, folder in (("MNIST", options.mnist), ("Fashion-MNIST", options.fashion))
    )
    if not real:
        digits = Split.packaged()
    others, wanted, count = garments if real else digits, options.only, options.attacked
    if digits and {"mnist", "tasks"} & set(wanted):
        quick = fitter.fit("prototypes", digits)
        if "mnist" in wanted:
            large = [fitter.fit("prototypes_large", digits)] if real else []
            pixels.measure(docs, "mnist", [quick, *large], digits, [1.58], count)
        if "tasks" in wanted:
            tasks.measure(docs, quick, digits, count)
    if garments and "fashion" in wanted:
        model = fitter.fit("prototypes_fashion", garments)
        pixels.measure(docs, "fashion", [model], garments, [0.5, 1], count)
    if others and "features" in wanted:
        features.measure(docs, fitter, others, count)
    if others and "drift" in wanted:
        drift.measure(docs, others)
    if options.clinc and "intents" in wanted:
        intents.measure(docs, options.clinc, options.validate)


if __name__ == "__main__":
    main()
