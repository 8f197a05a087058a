# The diffusivity of learn_dye.yaml as an unknown function of the concentration.
model: {class_path: pneusa.models.Direct}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u_t: diff(D(u)*u_x, x)
    functions: {D(u): 0.2}
    learn: [D]
    priors: {D: {bounds: [0, null]}}
    axes: {x: {range: [0, 8], points: 32, boundary: neumann}}
    initial: {u: exp(-x^2/4)}
    observations: {path: learn_dye.csv}
    t_end: 12
