# Kuramoto–Sivashinsky: stiff, and chaotic beyond t = 100 or so.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u: -u*u_x - u_xx - u_xxxx}
    axes: {x: {range: [0, 32*pi], boundary: periodic}}
    initial: {u: cos(x/16)*(1 + sin(x/16))}
    t_train: 30
    t_end: 50
    outputs: 101
    background_modes: 65
