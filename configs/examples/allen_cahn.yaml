# Allen–Cahn: phases separate behind thin fronts.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u: d*u_xx + 5*u - 5*u^3}
    constants: {d: 1e-4}
    axes: {x: {range: [-1, 1], boundary: periodic}}
    initial: {u: x^2*cos(pi*x)}
    t_train: 0.8
    t_end: 1
    outputs: 201
    background_modes: 129
