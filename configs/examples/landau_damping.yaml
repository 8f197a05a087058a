# A plasma wave is damped without collisions: the electrons' distribution in x and v, and its field.
model: {class_path: pneusa.models.Direct, init_args: {tolerance: 1.0e-4}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {f_t: -v*f_x + E*f_v}
    constraints:
      E: E_x = 1 - integral(f, v)
    axes:
      x: {range: [0, 4*pi], boundary: periodic, output_points: 64}
      v: {range: [-7, 7], boundary: periodic}
    initial: {f: (1 + 0.05*cos(x/2))*exp(-v^2/2)/sqrt(2*pi)}
    t_end: 20
