"""Train prototype classifiers, certify and attack them, and rewrite their tables in docs/.

Each data set that is given is measured. With none, a short run on the packaged digits shows how it
works. That run, and any with --validate, writes into runs/classifier instead of the docs.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks import report
from benchmarks.classifier import drift, intents, pixels, tasks
from benchmarks.classifier.fitting import Fitter, Split

SCRATCH = Path("runs/classifier")


def parser() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(prog="make classifier", description=__doc__)
    add = options.add_argument
    add("--mnist", help="a folder with MNIST's training and test files")
    add("--fashion", help="a folder with Fashion-MNIST's training and test files")
    add("--clinc", type=Path, help="CLINC150's data_full.json; MiniLM is downloaded")
    add("--validate", action="store_true", help="measure on validation data, to choose settings")
    add("--attacked", type=int, default=1000, help="how many images to attack")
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
        drift.measure(docs, digits)
    if digits:
        names = ["prototypes", "prototypes_large"] if real else ["prototypes"]
        models = [fitter.fit(name, digits) for name in names]
        pixels.measure(docs, "mnist", models, digits, [1.58], options.attacked)
        tasks.measure(docs, models[0], digits, options.attacked)
    if garments:
        model = fitter.fit("prototypes_fashion", garments)
        pixels.measure(docs, "fashion", [model], garments, [0.5, 1], options.attacked)
        drift.measure(docs, garments)
    if options.clinc:
        intents.measure(docs, options.clinc, options.validate)


if __name__ == "__main__":
    main()
