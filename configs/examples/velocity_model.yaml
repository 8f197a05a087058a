# A wave in a velocity model read from a file; the background sees a smooth gradient.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u: v, v: c^2*laplace(u)}
    coefficients:
      c: {path: velocity_model.csv, project: -2}
    background_coefficients:
      c: 1.2 + 0.2*tanh(3*(z - 1.1))
    linear: {v: laplace(u)}
    axes:
      x: {range: [0, 2], points: 65, boundary: neumann}
      z: {range: [0, 2], points: 65, boundary: neumann}
    initial: {u: exp(-((x - 1)^2 + (z - 0.5)^2)/0.03), v: 0}
    t_train: 0.9
    t_end: 1.2
    outputs: 41
    score: {fields: [u]}
trainer: {max_steps: 30}
