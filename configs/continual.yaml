# Classes arrive one after another. A memory stores them; a linear head is fine-tuned.
seed_everything: 0
model:
  class_path: training.continual.Continual
data:
  layout: by_class
  batch_size: 16
trainer:
  accelerator: auto
  max_epochs: 1
  val_check_interval: 0.1  # about once per class
  use_distributed_sampler: false  # it would shuffle the classes
  log_every_n_steps: 5
  default_root_dir: runs/continual
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
