# Gray–Scott: two reacting species form a growing ring.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: Du*laplace(u) - u*v^2 + F*(1 - u)
      v: Dv*laplace(v) + u*v^2 - (F + k)*v
    constants: {Du: 2e-5, Dv: 1e-5, F: 0.04, k: 0.06}
    axes:
      x: {range: [-0.25, 0.25], boundary: periodic}
      y: {range: [-0.25, 0.25], boundary: periodic}
    initial:
      u: 1 - 0.6*exp(-300*(x^2 + 2*y^2))
      v: 0.35*exp(-300*((x - 0.01)^2 + 2*y^2))
    t_train: 300
    t_end: 400
    outputs: 41
    background_modes: 25
