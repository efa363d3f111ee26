# Prototypes on pixels with settings for Fashion-MNIST, certified at l2 radius 1.
seed_everything: 0
model:
  class_path: torch_tln.lightning.CertifiedClassifier
  init_args:
    dim: 784
    classes: 10
    per_class: 200
    margin: 1.4
    radius: 1.0
    bounds: [0, 1]
    lr: 0.6
    momentum: 0.9
    augment:
      class_path: training.distortion.Distortion
      init_args: {matrix: 0.02, shift: 0.3}
data:
  batch_size: 500
trainer:
  accelerator: auto
  max_epochs: 40
  check_val_every_n_epoch: 10
  log_every_n_steps: 10
  default_root_dir: runs/prototypes_fashion
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
        save_on_train_epoch_end: true
