title: The main table
about: >
  The background, the structured correction, the paper's closure and NeuSA on the three tasks. Two
  columns that the paper lacks stand beside them: our closure, and a direct solve.
set: {data.estimate_error: false}  # it takes a finer solve, and no table uses it

# `seconds` is a rough time for one cell on one CPU core.
groups:
  burgers_structured:
    {config: paper/burgers, labels: {task: burgers, method: structured}, set: {model.epsilon: 0, save_figures: true}, seconds: 40}
  kg_structured:
    {config: paper/klein_gordon, labels: {task: klein_gordon, method: structured}, set: {data.background_modes: 101, model.epsilon: 0, save_figures: true}, seconds: 4}
  wave_structured:
    {config: paper/wave, labels: {task: wave, method: structured}, set: {model.epsilon: 0, save_figures: true}, seconds: 40}

  burgers_rk4:
    {config: paper/burgers, labels: {task: burgers, method: rk4}, set: {model.epsilon: 0, model.integrator: rk4}, seconds: 20}
  kg_rk4:
    {config: paper/klein_gordon, labels: {task: klein_gordon, method: rk4}, set: {data.background_modes: 101, model.epsilon: 0, model.integrator: rk4}, seconds: 2}
  wave_rk4:
    {config: paper/wave, labels: {task: wave, method: rk4}, set: {model.epsilon: 0, model.integrator: rk4}, seconds: 15}

  burgers_closure:
    {config: paper/burgers, labels: {task: burgers, method: paper_closure}, seeds: [42, 43, 44], seconds: 20000}
  kg_closure:
    {config: paper/klein_gordon, labels: {task: klein_gordon, method: paper_closure}, set: {data.background_modes: 101, model.epsilon: 0.5}, seeds: [42, 43, 44], seconds: 1000}
  wave_closure:
    {config: paper/wave, labels: {task: wave, method: paper_closure}, seeds: [42, 43, 44], seconds: 20000}

  burgers_neusa:
    {config: paper/burgers_neusa, labels: {task: burgers, method: neusa}, seeds: [42, 43, 44, 45, 46, 47, 48], seconds: 6000}
  kg_neusa:
    {config: paper/klein_gordon_neusa, labels: {task: klein_gordon, method: neusa}, set: {save_figures: true}, seeds: [42, 43, 44], seconds: 600}
  wave_neusa:
    {config: paper/wave_neusa, labels: {task: wave, method: neusa}, seeds: [42, 43, 44, 45, 46, 47, 48], seconds: 30000}

  burgers_ours:
    {config: burgers, labels: {task: burgers, method: our_closure}, seeds: [42, 43, 44], seconds: 90}
  kg_ours:
    {config: klein_gordon, labels: {task: klein_gordon, method: our_closure}, set: {data.background_modes: 101}, seeds: [42, 43, 44], seconds: 30}
  wave_ours:
    {config: wave, labels: {task: wave, method: our_closure}, seeds: [42, 43, 44], seconds: 90}

smaller_domain: [symmetric, cpu]
budgets:
  reduced:
    - {cuts: one seed, keep: {seed: 42}}
    - cuts: 5 training steps
      where: {task: klein_gordon, method: [paper_closure, neusa]}
      set: {trainer.max_steps: 5}
      seconds: 7
    # A coarse Burgers grid blows up without dealiasing.
    - cuts: 10 training steps, on a dealiased grid of 65² with m_c = 17 and a quarter of the outputs
      where: {task: burgers, method: [paper_closure, neusa]}
      set: {trainer.max_steps: 10, data.points: 65, data.background_modes: 17, data.dealias: true, data.output_interval: 0.02}
      seconds: 13
    - cuts: 10 training steps, on a grid of 101² with half of the outputs
      where: {task: wave, method: [paper_closure, neusa]}
      set: {trainer.max_steps: 10, data.points: 101, data.output_interval: 0.02}
      seconds: 22
  # The same equations, spacings, time steps and training, at about an eighth of the arithmetic.
  symmetric:
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: Burgers and the wave alone, keep: {task: [burgers, wave]}}
    - {cuts: no runs of our closure or of a control, keep: {method: [structured, rk4, paper_closure, neusa]}}
    - &one_period
      cuts: "one period of the state, [0, 2]² with 101² points and m_c = 25"
      where: {task: burgers}
      set: {data.domain: {x: [0, 2], y: [0, 2]}, data.points: 101, data.background_modes: 25}
    # Nothing that the nearer walls reflect returns to the scored square by t = 2.
    - &half_plane
      cuts: "the half x ≥ 0, cropped to [0, 2.4] × [−2.4, 2.8] with 61 × 131 points"
      where: {task: wave}
      set: {data.domain: {x: [0, 2.4], y: [-2.4, 2.8]}, data.points: {x: 61, y: 131}}
    # A gradient takes under 3 GB. This budget keeps it from handing memory back at every step.
    - &unvalidated
      cuts: no validation
      where: {method: [paper_closure, neusa, neusa_control]}
      set: {trainer.limit_val_batches: 0, trainer.log_every_n_steps: 1, model.memory_budget: 3.0e+10}
      seconds: 3200
  cpu:
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: Burgers and the wave alone, keep: {task: [burgers, wave]}}
    - {cuts: no training on Burgers but the control's, where: {task: burgers}, keep: {method: [structured, rk4, neusa_control]}}
    - {cuts: no training on the wave but the paper's closure's, where: {task: wave}, keep: {method: [structured, rk4, paper_closure]}}
    - *one_period
    - *half_plane
    - *unvalidated
    - {cuts: no validation, where: {task: wave, method: paper_closure}, seconds: 660}
  tiny:
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: one training step and no figures, set: {trainer.max_steps: 1, save_figures: false}, seconds: 1}
    - cuts: a grid of 17² and a short time
      where: {task: burgers}
      set: {data.points: 17, data.background_modes: 9, data.t_train: 0.02, data.t_end: 0.04}
    - {cuts: a grid of 17² and a short time, where: {task: wave}, set: {data.points: 17, data.t_end: 0.04}}
    - {cuts: a short time, where: {task: klein_gordon}, set: {data.t_train: 0.06, data.t_end: 0.09}}

tables:
  main:
    caption: Relative ℓ2 error on the three tasks
    paper: main
    heading: Task
    window: train
    rows:
      burgers_train: {title: "Burgers, [0, 1]", where: {task: burgers}}
      burgers_extrapolation: {title: "Burgers, (1, 2]", where: {task: burgers}, window: extrapolation}
      klein_gordon: {title: "Klein–Gordon, m_c = 101", where: {task: klein_gordon}}
      wave: {title: Wave, where: {task: wave}}
    columns:
      background: {title: Background, where: {method: structured}, metric: error.background}
      structured: {title: ε = 0, where: {method: structured}, metric: error.structured}
      rk4: {title: "ε = 0, correct RK4", where: {method: rk4}, metric: error.structured}
      closure: {title: Paper's closure, where: {method: paper_closure}, metric: error.closure}
      neusa: {title: NeuSA, where: {method: neusa}, metric: error.neusa}
      ours: {title: Our closure, where: {method: our_closure}, metric: error.closure}
      direct: {title: "Direct solve, paper's config", where: {method: rk4}, metric: error.direct}
    note: >
      The paper's columns use TorchDyn's RK4, which evaluates its stages at the wrong times. Our
      closure runs with pneusa's default configs, which also take smaller time steps. Burgers and
      Klein–Gordon are scored against same-grid references, and our closure on the wave
      against a converged one.
