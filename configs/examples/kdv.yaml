# Korteweg–de Vries: a cosine breaks into solitons.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u: -u*u_x - b*u_xxx}
    constants: {b: 0.0025}
    axes: {x: {range: [-1, 1], boundary: periodic}}
    initial: {u: cos(pi*x)}
    t_train: 0.7
    t_end: 1
    outputs: 201
    background_modes: 31
