# The equation lacks its reaction term. A closure learns it from snapshots up to t = 0.5, and is
# scored on the later ones. pneusa itself made the snapshots, with the term 5*u - 5*u**3.
model:
  class_path: pneusa.models.Direct
  init_args:
    closure: {class_path: pneusa.networks.LocalClosure, init_args: {width: 8}}
    step: 0.0125
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: 0.005*u_xx
    axes: {x: {range: [-1, 1], points: 128, boundary: periodic}}
    initial:
      u: 0.4*cos(pi*x) + 0.2*sin(2*pi*x)
    t_train: 0.5
    t_end: 1
    outputs: 21
    observations: {path: learn_missing_terms.csv}
    reference: {path: learn_missing_terms.csv}
trainer:
  max_steps: 10  # least squares does the rest
