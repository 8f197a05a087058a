# A dye's diffusivity as one constant, from six sensors: the first fit of docs/fitting_tutorial.md.
# Finite volumes on 800 cells made the values, with D = 0.1 + 0.4 u^2 and noise of 0.005.
model: {class_path: pneusa.models.Direct}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u_t: D*u_xx}
    constants: {D: 1}
    learn: [D]
    axes: {x: {range: [0, 8], points: 32, boundary: neumann}}
    initial: {u: exp(-x^2/4)}
    observations: {path: learn_dye.csv}
    t_end: 12
