# Fisher–KPP in three dimensions: a population spreads through a slab.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u: d*laplace(u) + 4*u*(1 - u)}
    constants: {d: 0.004}
    axes:
      x: {range: [-1, 1], boundary: periodic}
      y: {range: [-1, 1], boundary: periodic}
      z: {range: [0, 1], boundary: neumann}
    initial: {u: 0.5*exp(-12*(x^2 + 1.5*y^2))*(0.7 + 0.3*cos(pi*z))}
    t_train: 0.7
    t_end: 1
    outputs: 11
    background_modes: {x: 13, y: 13, z: 5}
