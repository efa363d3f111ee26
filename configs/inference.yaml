# Stores the training images, then reports recall and throughput on noisy copies.
seed_everything: 0
model:
  class_path: training.inference.NoisyRecall
  init_args:
    encoder: nearest
    noise: 0.6
data:
  batch_size: 1024
trainer:
  accelerator: auto
  max_epochs: 1
  log_every_n_steps: 1
  default_root_dir: runs/inference
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
