# P-NeuSA on Klein–Gordon, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.PNeuSA
  init_args:
    epsilon: 0.5
    closure:
      class_path: pneusa.networks.SpectralMLP
      init_args: {time: true}
    integrator: torchdyn:rk4
    tolerance: null  # one step per output, or more if that is unstable
    interpolation: linear
    guard: false
    window: null
    learning_rate: 1e-2
    lr_decay: 0.999
data:
  class_path: pneusa.data.KleinGordon
  init_args:
    background_modes: 101
    t_end: 3
    linear: {v: u_xx - m*u}
    reference: paper
trainer:
  precision: 32-true
  max_steps: 1000
  gradient_clip_val: 1.0
