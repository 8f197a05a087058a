# A rod's conductivity along its length, from nine thermometers with 0.5% noise.
# pneusa itself made the readings, with k = 1 - 0.6*exp(-((x - 0.4)/0.15)^2).
model: {class_path: pneusa.models.Direct, init_args: {tolerance: 1e-4}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      T: diff(k*T_x, x)
    coefficients: {k: 1}
    learn: [k]
    priors: {k: {bounds: [0, null]}}
    axes: {x: {range: [0, 1], points: 32, boundary: walls}}
    boundaries: {T: {x: {low: T = sin(10*t)^2, high: T = 0}}}
    initial: {T: 0}
    t_end: 1
    outputs: 41
    observations: {path: learn_field.csv}
