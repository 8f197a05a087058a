seed_everything: 42
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: 64-true
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 3
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: 10
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: pneusa.models.PINN
  init_args:
    network:
      class_path: pneusa.networks.MLP
      init_args:
        width: 6
        depth: 2
    residual_points: 50
    initial_points: 10
    boundary_points: 5
    grid_points: null
    initial_weight: 100.0
    boundary_weight: 1.0
    normalise: true
    learning_rate: 0.001
    lr_decay: 0.99
    decay_every: 100
    integrator: null
    step: null
    substeps: 2
    stride: 1
    tolerance: 1.0e-06
    compile: false
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: nu*u_xx - u*u_x
    axes:
      x:
        boundary: periodic
        points: 16
        range:
        - 0
        - 2*pi
    initial:
      u: sin(x)
    t_end: 0.75
    constants:
      nu: 0.3
    coefficients: null
    background_coefficients: null
    background_modes: 3
    linear: null
    t_train: 0.5
    outputs: 7
    dealias: false
    reference: null
    observations: null
    learn: null
    fine_points: null
    score: null
    initial_parameters: null
    family_seed: 0
    train_states: null
    test_states: 0
    estimate_error: true
    batch_size: null
save_figures: false
save_solution: true
ckpt_path: null
