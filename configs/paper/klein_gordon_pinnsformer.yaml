# PINNsFormer on Klein–Gordon, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.PINN
  init_args:
    network: {class_path: pneusa.networks.PINNsFormer}
    grid_points: 101
    initial_weight: 1000
    boundary_weight: 1
    normalise: false
    learning_rate: 1e-3
    lr_decay: 0.99
    decay_every: 100
    tolerance: null  # for the direct solve beside it
data:
  class_path: pneusa.data.KleinGordon
  init_args:
    t_end: 3
    reference: paper
trainer:
  precision: 32-true
  max_steps: 10000
