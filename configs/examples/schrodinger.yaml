# Nonlinear Schrödinger, a complex field: a second-order soliton breathes.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {psi: 0.5j*psi_xx + 1j*abs(psi)^2*psi}
    axes: {x: {range: [-12, 12], boundary: periodic}}
    initial: {psi: 2*sech(x)}
    t_train: 1
    t_end: 1.5
    outputs: 101
    background_modes: 95
