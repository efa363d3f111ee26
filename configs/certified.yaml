# Unit-length features trained for a large certified radius. --model.method is lp, cone or sdp.
seed_everything: 0
model:
  class_path: training.certified.Certified
  init_args:
    method: lp
data:
  batch_size: 50
trainer:
  accelerator: auto
  max_epochs: 30
  num_sanity_val_steps: -1  # measures the radii before training
  log_every_n_steps: 5
  default_root_dir: runs/certified
  callbacks:
    - class_path: ModelCheckpoint
      init_args:
        save_last: true
