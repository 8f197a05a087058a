title: Coordinate-network baselines
about: PINN, QRes, FLS and PINNsFormer, trained on the residual of the same equations.
set: {data.estimate_error: false}
seeds: [42, 43, 44]
groups:
  klein_gordon:
    seconds: 100000
    sweep:
      network:
        PINN: {config: paper/klein_gordon_pinn}
        QRes: {config: paper/klein_gordon_qres}
        FLS: {config: paper/klein_gordon_fls}
        PINNsFormer: {config: paper/klein_gordon_pinnsformer}
  burgers:
    seconds: 100000
    sweep:
      network:
        PINN: {config: paper/burgers_pinn}
        QRes: {config: paper/burgers_qres}
        FLS: {config: paper/burgers_fls}
        PINNsFormer: {config: paper/burgers_pinnsformer}
  wave:
    seconds: 100000
    sweep:
      network:
        PINN: {config: paper/wave_pinn}
        QRes: {config: paper/wave_qres}
        FLS: {config: paper/wave_fls}
        PINNsFormer: {config: paper/wave_pinnsformer}

budgets:
  reduced:
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: 20 training steps, set: {trainer.max_steps: 20}, seconds: 10}
    - {cuts: a collocation grid of 16² and outputs 0.15 apart, where: {group: klein_gordon}, set: {model.grid_points: 16, data.output_interval: 0.15}}
    - cuts: 128 residual, 64 initial and 16 boundary points, and outputs 0.25 apart
      where: {group: [burgers, wave]}
      set: {model.residual_points: 128, model.initial_points: 64, model.boundary_points: 16, data.output_interval: 0.25}
    - {cuts: scored on a dealiased grid of 65², where: {group: burgers}, set: {data.points: 65, data.dealias: true}}
    - {cuts: scored on a grid of 81², where: {group: wave}, set: {data.points: 81}}
  cpu:
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: Klein–Gordon alone, keep: {group: klein_gordon}}
    # On a fixed coarse grid, a network lets the pulse vanish between two of its times.
    - cuts: 500 residual, 200 initial and 25 boundary points, drawn anew at each step, for the regular grid
      set: {model.grid_points: null, model.residual_points: 500, model.initial_points: 200, model.boundary_points: 25}
      seconds: 1400
  tiny:
    - {cuts: one network on one task, keep: {seed: 42, group: burgers, network: QRes}}
    - cuts: one training step on a few points, a grid of 17² and a short time
      set:
        trainer.max_steps: 1
        model.residual_points: 16
        model.initial_points: 16
        model.boundary_points: 4
        data.points: 17
        data.background_modes: 9
        data.t_train: 0.02
        data.t_end: 0.04
      seconds: 1

tables:
  coordinate_baselines:
    caption: Relative ℓ2 error in the training window, and training time
    paper: coordinate_baselines
    heading: Task, network
    rows: [group, network]
    columns:
      error: {title: Error, metric: error.pinn.train}
      seconds: {title: Training seconds, metric: seconds.training, judge: timing}
