# Noise makes two phases out of none, and then moves the fronts between them.
model: {class_path: pneusa.models.Direct, init_args: {step: 0.005}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {u_t: 0.05*u_xx + u - u^3 + 0.2*white_noise(0.3)}
    axes: {x: {range: [0, 20], points: 256, boundary: periodic}}
    initial: {u: 0}
    t_end: 20
