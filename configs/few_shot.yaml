# Five-way one-shot classification through MemoryAttention, beside plain attention.
seed_everything: 0
model:
  class_path: training.few_shot.FewShot
data:
  layout: episodes
  episodes: 2000
  batch_size: 2
trainer:
  accelerator: auto
  max_epochs: 1
  default_root_dir: runs/few_shot
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
