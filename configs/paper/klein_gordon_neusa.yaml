# NeuSA on Klein–Gordon, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.NeuSA
  init_args:
    epsilon: 0.1
    closure:
      class_path: pneusa.networks.SpectralMLP
      init_args: {fields: [u], time: false, convention: neusa}
    integrator: torchdyn:rk4
    tolerance: null  # one step per output, or more if that is unstable
    window: null
    learning_rate: 2e-2
    lr_decay: 0.999
data:
  class_path: pneusa.data.KleinGordon
  init_args:
    t_end: 3
    linear: {v: u_xx}
    reference: paper
trainer:
  precision: 32-true
  max_steps: 1000
