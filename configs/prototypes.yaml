# 1,000 prototypes on the pixels of digits, trained for certified accuracy at l2 radius 1.58.
seed_everything: 0
model:
  class_path: torch_tln.lightning.CertifiedClassifier
  init_args:
    dim: 784
    classes: 10
    per_class: 100
    margin: 2.2
    radius: 1.58
    bounds: [0, 1]
    lr: 1.25
    momentum: 0.9
    augment:
      class_path: training.distortion.Distortion
      init_args: {matrix: 0.04, shift: 0.4, elastic: 0.3, share: 0.75}
data:
  batch_size: 500
trainer:
  accelerator: auto
  max_epochs: 20
  check_val_every_n_epoch: 10
  log_every_n_steps: 10
  default_root_dir: runs/prototypes
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
        save_on_train_epoch_end: true
