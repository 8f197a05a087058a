# A plain PINN on 2D Burgers, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.PINN
  init_args:
    network: {class_path: pneusa.networks.MLP}
    residual_points: 10000
    initial_points: 1000
    boundary_points: 500
    initial_weight: 100
    boundary_weight: 1
    normalise: false
    learning_rate: 1e-3
    lr_decay: 0.99
    decay_every: 100
    tolerance: null  # for the direct solve beside it
data:
  class_path: pneusa.data.Burgers
  init_args:
    t_train: 1
    t_end: 2
    reference: paper
trainer:
  precision: 32-true
  max_steps: 20000
