# P-NeuSA on the layered wave, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.PNeuSA
  init_args:
    epsilon: 0.5
    closure:
      class_path: pneusa.networks.TransposeNetwork
      init_args: {fields: [u]}
    integrator: torchdyn:rk4
    tolerance: null  # one step per output, or more if that is unstable
    interpolation: linear
    guard: false
    window: null
    learning_rate: 5e-3
    lr_decay: 0.999
data:
  class_path: pneusa.data.Wave
  init_args:
    background_sharpness: 50
    project_speed: false
    reference: paper
trainer:
  precision: 32-true
  max_steps: 1000
  gradient_clip_val: 1.0
