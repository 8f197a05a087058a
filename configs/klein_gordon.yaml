# The paper's Klein–Gordon problem with the local closure: trained on [0, 3], scored to t = 5.
model:
  class_path: pneusa.models.PNeuSA
  init_args:
    epsilon: 1
    closure: {class_path: pneusa.networks.LocalClosure}
data:
  class_path: pneusa.data.KleinGordon
  init_args: {background_modes: 31, t_train: 3, t_end: 5, batch_size: 8}
trainer:
  max_steps: 40  # least squares on the last layer does the rest
  precision: 64-true
