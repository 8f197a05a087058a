# The Taylor–Green vortex breaks into smaller ones, in velocities and a pressure.
model: {class_path: pneusa.models.Direct, init_args: {tolerance: 1.0e-3}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u_t: nu*laplace(u) - u*u_x - v*u_y - w*u_z - p_x
      v_t: nu*laplace(v) - u*v_x - v*v_y - w*v_z - p_y
      w_t: nu*laplace(w) - u*w_x - v*w_y - w*w_z - p_z
    constraints: {p: u_x + v_y + w_z = 0}
    constants: {nu: 0.016}
    axes:
      x: {range: [0, 2*pi], points: 48, boundary: periodic}
      y: {range: [0, 2*pi], points: 48, boundary: periodic}
      z: {range: [1, 1 + 2*pi], points: 48, boundary: periodic}
    initial: {u: sin(x)*cos(y)*cos(z), v: -cos(x)*sin(y)*cos(z), w: 0}
    t_end: 4
    outputs: 5
