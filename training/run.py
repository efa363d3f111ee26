"""What all the runs share."""

import os

from lightning import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint


class Run(LightningModule):
    """A module whose `last.ckpt` holds its final state when training ends.

    Lightning's own misses whatever came after the last scheduled save. It also saves only after
    optimiser steps, and storing in a memory takes none.
    """

    _saved_step = 0

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        self._saved_step = self.global_step

    def on_train_end(self) -> None:
        # One that was saved at this step stays: it can resume in mid-epoch, and a later one cannot.
        if 0 < self.global_step == self._saved_step:
            return
        for saver in self.trainer.checkpoint_callbacks:
            if isinstance(saver, ModelCheckpoint) and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
                path = saver.last_model_path or os.path.join(str(saver.dirpath), "last.ckpt")
                self.trainer.save_checkpoint(path, saver.save_weights_only)
