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
  class_path: pneusa.models.PNeuSA
  init_args:
    epsilon: 1.0
    closure: null
    interpolation: hermite
    guard: true
    window: 2
    rollout_gradients: null
    refresh_every: 100
    integrator: null
    step: null
    substeps: null
    stride: 1
    tolerance: 1.0e-06
    compile: false
    memory_budget: null
    learning_rate: 0.01
    lr_decay: 0.999
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      u: 0.1*u_xx + 3*u*inverse_laplace(u)
    axes:
      x:
        range:
        - 0
        - 2
        points: 12
        boundary: walls
    initial:
      u: cos(pi*x/4)
    t_end: 0.5
    boundaries:
      u:
        x:
          low: u_x = 0
          high: u = 0
    constants: null
    definitions: null
    coefficients: null
    background_coefficients: null
    background_modes: 4
    linear: null
    t_train: null
    outputs: 3
    dealias: false
    reference: null
    observations: null
    learn: null
    priors: null
    fine_points: null
    score: null
    initial_parameters: null
    family_seed: 0
    train_states: null
    test_states: 0
    val_states: 0
    val_fraction: 0.1
    estimate_error: true
    batch_size: null
save_figures: true
save_solution: true
animate: false
ckpt_path: null
