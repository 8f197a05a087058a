ckpt_path: null
save_figures: false
animate: false
trainer:
  precision: 64-true
  accelerator: auto
  enable_progress_bar: false
model:
  class_path: pneusa.models.Direct
  init_args: {}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: nu*u_xx - u*u_x
    constants:
      nu:
        uniform:
        - 0.3
        - 0.5
    axes:
      x:
        range:
        - 0
        - 2*pi
        points: 16
        boundary: periodic
    initial:
      u: 0.2*noise(1.5)
    t_end: 0.5
    outputs: 3
    train_states: 3
