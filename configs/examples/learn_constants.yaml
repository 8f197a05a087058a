# Both constants of KdV from 300 scattered values with 1% noise, started a factor of 2 off.
# pneusa itself made the observations, with a = 1 and b = 0.0025.
model:
  class_path: pneusa.models.Direct
  init_args: {tolerance: 1e-4}  # far below the noise
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: -a*u*u_x - b*u_xxx
    constants: {a: 2, b: 0.005}
    learn: [a, b]
    axes: {x: {range: [-1, 1], points: 96, boundary: periodic}}
    initial:
      u: cos(pi*x)
    t_end: 0.6
    outputs: 31
    observations: {path: learn_constants.csv}
