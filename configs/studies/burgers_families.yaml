title: The 24 Burgers configurations
about: >
  Three initial states, two viscosities and four backgrounds. Training covers [0, 1], and errors are
  taken at each time and then averaged. The paper finds G < 1 in every configuration. It gives no
  seeds for its states, so only the trends can be compared.
set:
  data.estimate_error: false
  data.t_train: 1
  data.t_end: 3
  data.score: {windows: {short: [1, 2], long: [2, 3]}, per_time: true}
sweep:
  family: {data.family: [low_fourier, medium_fourier, vortex]}
  viscosity: {data.viscosity: [0.01, 0.02]}
  m_c: {data.background_modes: [31, 51, 75, 101]}
seeds: [0, 1, 2]
groups:
  our_closure: {config: burgers, seconds: 130}
  paper_closure: {config: paper/burgers, seconds: 30000}

smaller_domain: [cpu]
budgets:
  reduced:
    - {cuts: one seed, keep: {seed: 0}}
    - {cuts: one configuration of each family, where: {group: paper_closure}, keep: {viscosity: 0.01, m_c: 51}}
    # A coarse Burgers grid blows up without dealiasing.
    - cuts: &coarse 10 training steps, on a dealiased grid of 65² with a quarter of the outputs, and m_c scaled to 11, 17, 25 and 33
      set: {trainer.max_steps: 10, data.points: 65, data.dealias: true, data.output_interval: 0.02}
      seconds: 12
    - {cuts: *coarse, where: {m_c: 31}, set: {data.background_modes: 11}}
    - {cuts: *coarse, where: {m_c: 51}, set: {data.background_modes: 17}}
    - {cuts: *coarse, where: {m_c: 75}, set: {data.background_modes: 25}}
    - {cuts: *coarse, where: {m_c: 101}, set: {data.background_modes: 33}}
  full_grid:
    - {cuts: our closure alone and one seed, keep: {group: our_closure, seed: 0}}
    - {cuts: 10 training steps, set: {trainer.max_steps: 10}, seconds: 270}
  cpu:
    - {cuts: the paper's closure alone, keep: {group: paper_closure}}
    - {cuts: "one seed, and the main table's ν and m_c", keep: {seed: 0, viscosity: 0.01, m_c: 51}}
    # A third of each side keeps both the grid's spacing and the background's.
    - cuts: "states drawn on [0, 4/3]², with 67² points and m_c = 17"
      set: {data.domain: {x: [0, 4/3], y: [0, 4/3]}, data.points: 67, data.background_modes: 17}
    - cuts: no validation
      set: {trainer.limit_val_batches: 0, trainer.log_every_n_steps: 1, model.memory_budget: 3.0e+10}
      seconds: 650
  tiny:
    - {cuts: one configuration, keep: {seed: 0, family: vortex, viscosity: 0.02, m_c: 31}}
    - cuts: one training step, a grid of 17² and a short time
      set:
        trainer.max_steps: 1
        data.points: 17
        data.background_modes: 9
        data.t_train: 0.02
        data.t_end: 0.06
        data.score: {windows: {short: [0.02, 0.04], long: [0.04, 0.06]}, per_time: true}
      seconds: 1

tables:
  burgers_families_summary:
    caption: Over all configurations
    heading: Closure
    rows:
      paper_closure: {title: Paper's closure, where: {group: paper_closure}}
      our_closure: {title: Our closure, where: {group: our_closure}}
    columns:
      median: {title: "Median G, [0, 1]", metric: gain.train, statistic: median}
      median_long: {title: "Median G, (2, 3]", metric: gain.long, statistic: median}
      lowest: {title: Lowest G in any window, metric: gain.lowest, statistic: min}
      unguarded: {title: "Lowest G, no guard", metric: gain_unguarded.lowest, statistic: min}
      dropped: {title: Dropped by the guard, metric: guard.dropped, statistic: count}
  burgers_families:
    caption: Mean gain G by family
    paper: burgers_families
    heading: Family
    metric: gain
    judge: trend
    rows:
      low_fourier: {title: Low Fourier, where: {family: low_fourier}}
      medium_fourier: {title: Medium Fourier, where: {family: medium_fourier}}
      vortex: {title: Vortex-like, where: {family: vortex}}
      overall: {title: Overall}
    columns: &windows
      train: {title: "Paper's closure, [0, 1]", where: {group: paper_closure}, window: train}
      short: {title: "Paper's closure, (1, 2]", where: {group: paper_closure}, window: short}
      long: {title: "Paper's closure, (2, 3]", where: {group: paper_closure}, window: long}
      our_train: {title: "Our closure, [0, 1]", where: {group: our_closure}, window: train, target: 0.99}
      our_short: {title: "Our closure, (1, 2]", where: {group: our_closure}, window: short, target: 0.99}
      our_long: {title: "Our closure, (2, 3]", where: {group: our_closure}, window: long, target: 0.99}
  burgers_configurations:
    caption: Gain G in each configuration
    paper: burgers_configurations
    heading: Family, ν, m_c
    metric: gain
    judge: trend
    rows: [family, viscosity, m_c]
    columns: *windows
