# 2D Navier–Stokes in vorticity form: two vortices merge.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      w: >
        nu*laplace(w)
        + diff(inverse_laplace(w), y)*w_x - diff(inverse_laplace(w), x)*w_y
    constants: {nu: 0.004}
    axes:
      x: {range: [-pi, pi], boundary: periodic}
      y: {range: [-pi, pi], boundary: periodic}
    initial:
      w: 3*exp(-4*((x - 0.65)^2 + y^2)) + 3*exp(-4*((x + 0.65)^2 + y^2))
    t_train: 6
    t_end: 8
    outputs: 41
    background_modes: 25
