# NeuSA on the layered wave, by the paper's protocol.
seed_everything: 42
model:
  class_path: pneusa.models.NeuSA
  init_args:
    epsilon: 1.0
    closure:
      class_path: pneusa.networks.TransposeNetwork
      init_args: {fields: [u], convention: neusa}
    integrator: torchdyn:rk4
    tolerance: null  # one step per output, or more if that is unstable
    window: null
    learning_rate: 1e-2
    lr_decay: 0.999
data:
  class_path: pneusa.data.Wave
  init_args:
    project_speed: false
    reference: paper
trainer:
  precision: 32-true
  max_steps: 2000
