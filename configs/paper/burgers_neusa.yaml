# NeuSA on 2D Burgers, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.NeuSA
  init_args:
    epsilon: 0.1
    closure:
      class_path: pneusa.networks.TransposeNetwork
      init_args: {hidden_blocks: 1, convention: neusa}
    integrator: torchdyn:rk4
    tolerance: null  # one step per output, or more if that is unstable
    window: null
    learning_rate: 5e-3
    lr_decay: 0.999
data:
  class_path: pneusa.data.Burgers
  init_args:
    t_train: 1
    t_end: 2
    reference: paper
trainer:
  precision: 32-true
  max_steps: 200
