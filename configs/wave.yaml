# The paper's layered wave with the local closure, scored against converged finite differences.
model:
  class_path: pneusa.models.PNeuSA
  init_args:
    epsilon: 1
    closure: {class_path: pneusa.networks.LocalClosure}
    integrator: rkn4
    tolerance: 1e-4
data:
  class_path: pneusa.data.Wave
  init_args: {background_sharpness: 50, project_speed: true, reference: converged}
trainer: {precision: 32-true}
