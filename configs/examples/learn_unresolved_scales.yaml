# 17 points are too few for Kuramoto–Sivashinsky on this domain. A closure learns what they miss
# from fine solves of 64 initial states up to t = 20, and is scored on 32 others up to t = 100.
model:
  class_path: pneusa.models.Direct
  init_args:
    closure: {class_path: pneusa.networks.LocalClosure, init_args: {width: 2}}
    inputs:
      - u
      - u_x
      - u_xx
      - u_xxx
      # Zero on paper. On the grid it is exactly what the product u² sends to unresolved modes.
      - diff(u**2, x) - 2*u*u_x
      - diff(diff(u**2, x) - 2*u*u_x, x)
      - diff(diff(u**2, x) - 2*u*u_x, x, x)
    window_intervals: 8
    integrator: etdrk4
    step: 0.25
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: -u_xx - u_xxxx - (u*u_x + diff(u**2, x))/3
    constants: {k: 2*pi/22}
    axes: {x: {range: [0, 22], points: 17, boundary: periodic}}
    initial:
      u: a*sin(k*x + p) + b*sin(2*k*x + q) + c*sin(3*k*x + r)
    initial_parameters:
      {a: [0, 1], b: [0.5, 1.5], c: [0.5, 1.5], p: [0, 2*pi], q: [0, 2*pi], r: [0, 2*pi]}
    train_states: 64
    test_states: 32
    fine_points: 64
    t_train: 20
    t_end: 100
    outputs: 201
trainer:
  max_steps: 10  # least squares does the rest
