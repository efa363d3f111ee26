# Prototypes on the features of a CNN with Lipschitz bound one, certified at l2 radius 0.5 in the
# pixels. The settings are for Fashion-MNIST.
seed_everything: 0
model:
  class_path: torch_tln.lightning.CertifiedClassifier
  init_args:
    features:
      class_path: training.lipschitz_features.LipschitzFeatures
      init_args: {patch: 4, width: 32, depth: 3}
    dim: 1568  # 7 × 7 patches of 32 channels
    classes: 10
    per_class: 60
    margin: 0.8
    radius: 0.5
    lr: 0.0015
    augment:
      class_path: training.distortion.Distortion
      init_args: {matrix: 0.02, shift: 0.3, share: 0.7}
data:
  batch_size: 500
trainer:
  accelerator: auto
  max_epochs: 60
  check_val_every_n_epoch: 10
  log_every_n_steps: 10
  default_root_dir: runs/lipschitz
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
        save_on_train_epoch_end: true
