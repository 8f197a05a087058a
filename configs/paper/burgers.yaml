# P-NeuSA on 2D Burgers, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.PNeuSA
  init_args:
    epsilon: 1.0
    closure:
      class_path: pneusa.networks.TransposeNetwork
      # NeuSA's Burgers network has one hidden block before any "additional" ones.
      init_args: {time: true, hidden_blocks: 1}
    integrator: torchdyn:rk4
    tolerance: null  # one step per output, or more if that is unstable
    interpolation: linear
    guard: false
    window: null
    learning_rate: 1e-3
    lr_decay: 0.999
data:
  class_path: pneusa.data.Burgers
  init_args:
    background_modes: 51
    t_train: 1
    t_end: 2
    reference: paper
trainer:
  precision: 32-true
  max_steps: 500
  gradient_clip_val: 1.0
