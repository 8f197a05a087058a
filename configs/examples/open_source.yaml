# A small source beside a slow lens, in a medium that goes on for ever. The background has no lens.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1, tolerance: 1.0e-4}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u_tt: c2*laplace(u) + source*ricker}
    definitions:
      source: 100*exp(-((x - 0.7)^2 + (z - 1.3)^2)/0.03)
      s: (1.5*pi*(t - 0.8))^2
      ricker: (1 - 2*s)*exp(-s)
    coefficients: {c2: 1 - 0.1*exp(-((x - 1.1)^2 + (z - 0.9)^2)/0.1)}
    background_coefficients: {c2: 1}
    axes:
      x: {range: [0, 2], boundary: open}
      z: {range: [0, 2], boundary: open}
    initial: {u: 0, u_t: 0}
    t_train: 2
    t_end: 3
    outputs: 31
    score: {fields: [u]}
