# Two processes each store half of the labelled images, and classify unseen ones together.
seed_everything: 0
model:
  class_path: training.sharded.Sharded
data:
  batch_size: 100
trainer:
  accelerator: cpu  # With two GPUs or more: gpu, which uses NCCL.
  devices: 2
  max_epochs: 1
  log_every_n_steps: 1
  default_root_dir: runs/sharded
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
