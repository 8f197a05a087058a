# Viscous Burgers between walls: a sine steepens into a shock.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u: nu*u_xx - u*u_x}
    constants: {nu: 0.01/pi}
    axes: {x: {range: [-1, 1], boundary: dirichlet}}
    initial: {u: -sin(pi*x)}
    t_train: 0.7
    t_end: 1
    outputs: 101
    background_modes: 255
