# A hot slab, insulated at the back and cooled at its face. It conducts better where it is hot.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations: {T: "diff((0.2 + 2*T)*T_x, x)"}
    definitions: {air: exp(-(20*t)^2)}
    axes: {x: {range: [0, 1], points: 33, boundary: walls, output_points: 101}}
    boundaries:
      T: {x: {low: T_x = 0, high: T_x = -20*(T - air)}}
    initial: {T: 1}
    t_train: 0.3
    t_end: 0.5
    outputs: 51
    background_modes: 6
