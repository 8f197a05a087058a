# Both constants of Burgers' equation and its initial state, from snapshots with 5% noise.
# pneusa itself made them, with a = 1, nu = 0.02 and u = sin(pi*x)/2 + cos(2*pi*x)/4 at first.
model: {class_path: pneusa.models.Direct}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: nu*u_xx - a*u*u_x
    constants: {a: 0.7, nu: 0.03}
    learn: [a, nu, initial.u]
    axes: {x: {range: [-1, 1], points: 64, boundary: periodic}}
    initial:
      u: {path: learn_initial_state.csv, index: {t: 0}}
    t_end: 1
    outputs: 21
    observations: {path: learn_initial_state.csv}
