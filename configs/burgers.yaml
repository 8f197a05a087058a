# The paper's 2D Burgers problem with the local closure: trained on [0, 1], scored to t = 2.
model:
  class_path: pneusa.models.PNeuSA
  init_args:
    epsilon: 1
    closure: {class_path: pneusa.networks.LocalClosure}
    integrator: rk4
    tolerance: null  # any stable step is accurate here
data:
  class_path: pneusa.data.Burgers
  init_args: {background_modes: 51, t_train: 1, t_end: 2, reference: same_grid}
trainer: {precision: 32-true}
