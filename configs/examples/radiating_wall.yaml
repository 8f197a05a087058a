# A furnace's wall of brick and insulation. The fire is lit after an hour, and the outside radiates.
model: {class_path: pneusa.models.Direct, init_args: {tolerance: 1.0e-4}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {T_t: "diff(k*T_x, x)/capacity"}
    coefficients:
      k: 1.4 - 1.25*heaviside(x - 0.1)
      capacity: 2.0e+6 - 1.6e+6*heaviside(x - 0.1)
    constants: {sigma: 5.67e-8, air: 300}
    definitions: {fire: air + 900*heaviside(t - 3600)}
    axes: {x: {range: [0, 0.15], boundary: walls, output_points: 151}}
    boundaries:
      T:
        x:
          low: -k*T_x = 40*(fire - T)
          high: -k*T_x = 0.9*sigma*(T^4 - air^4)
    initial: {T: air}
    t_end: 43200
    outputs: 25
