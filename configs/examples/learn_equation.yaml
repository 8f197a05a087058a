# Nothing of the equation is given. It is found from snapshots with 10% noise, which pneusa itself
# made from the Kuramoto–Sivashinsky equation, u_t = -u*u_x - u_xx - u_xxxx.
model:
  class_path: pneusa.models.Direct
  init_args:
    discover: true
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u: 0}
    axes: {x: {range: [0, 32], points: 64, boundary: periodic}}
    initial: {u: 0}  # the first snapshot takes its place
    t_end: 20
    observations: {path: learn_equation.csv}
