title: Klein–Gordon families of initial states
about: >
  Three random initial states from each of four families, each with its own closure. The paper gives
  no seeds for its states, so only the trends can be compared. Our two Gaussian families share their
  displacements.
set: {data.estimate_error: false, data.t_train: 3, data.t_end: 5}
sweep:
  family: {data.family: [gaussian, gaussian_velocity, multi_bump, sine_mixture]}
  state: {data.family_seed: [0, 1, 2]}
seeds: [0, 1, 2, 3, 4]
groups:
  our_closure:
    config: klein_gordon
    sweep: {m_c: {data.background_modes: [31, 51, 75, 101]}}
    seconds: 30
  paper_closure:
    config: paper/klein_gordon
    sweep: {m_c: {data.background_modes: [31, 51, 75, 101], model.epsilon: [0.1, 0.1, 1.0, 0.5]}}
    seconds: 1000
  same_steps:
    config: klein_gordon
    set: {model.integrator: rk4, model.step: 0.001}
    sweep:
      family: {data.family: [sine_mixture]}
      m_c: {data.background_modes: [31, 51, 75, 101]}
    seconds: 40

smaller_domain: [cpu]  # it takes fewer runs, each at full size
budgets:
  reduced:
    - {cuts: one seed, keep: {seed: 0}}
    - {cuts: one state of each family, where: {group: paper_closure}, keep: {state: 0}}
    - {cuts: 10 training steps, where: {group: our_closure}, set: {trainer.max_steps: 10}, seconds: 7}
    - {cuts: 10 training steps, where: {group: same_steps}, set: {trainer.max_steps: 10}, seconds: 20}
    - {cuts: 3 training steps, where: {group: paper_closure}, set: {trainer.max_steps: 3}, seconds: 5}
  cpu:
    - {cuts: one seed and one state of each family, keep: {seed: 0, state: 0}}
    - {cuts: the paper's closure alone, keep: {group: paper_closure}}
    - {cuts: "only m_c = 31, where the paper's families part", keep: {m_c: 31}, seconds: 330}
  tiny:
    - {cuts: one configuration, keep: {seed: 0, state: 0, m_c: 31, family: sine_mixture}}
    - cuts: one training step and a short time
      set: {trainer.max_steps: 1, data.t_train: 0.06, data.t_end: 0.09}
      seconds: 1

tables:
  kg_families_summary:
    caption: Over all families and resolutions
    heading: Closure
    rows:
      paper_closure: {title: Paper's closure, where: {group: paper_closure}}
      our_closure: {title: Our closure, where: {group: our_closure}}
    columns:
      median: {title: "Median G, [0, 3]", metric: gain.train, statistic: median}
      median_extrapolation: {title: "Median G, (3, 5]", metric: gain.extrapolation, statistic: median}
      lowest: {title: Lowest G in any window, metric: gain.lowest, statistic: min}
      unguarded: {title: "Lowest G, no guard", metric: gain_unguarded.lowest, statistic: min}
      dropped: {title: Dropped by the guard, metric: guard.dropped, statistic: count}
  kg_families:
    caption: Mean gain G, in training and in extrapolation
    paper: kg_families
    heading: Family, m_c
    metric: gain
    judge: trend
    rows: [family, m_c]
    columns:
      train: {title: "Paper's closure, [0, 3]", where: {group: paper_closure}, window: train}
      extrapolation: {title: "Paper's closure, (3, 5]", where: {group: paper_closure}, window: extrapolation}
      our_train: {title: "Our closure, [0, 3]", where: {group: our_closure}, window: train, target: 0.99}
      our_extrapolation: {title: "Our closure, (3, 5]", where: {group: our_closure}, window: extrapolation, target: 0.99}
  kg_families_time_error:
    caption: A control for the sine mixtures, without the time step's error
    heading: m_c
    where: {family: sine_mixture}
    rows: m_c
    columns:
      structured: {title: ε = 0 error, where: {group: our_closure}, metric: error.structured.all}
      closure: {title: Our closure's error, where: {group: our_closure}, metric: error.closure.all}
      direct: {title: Direct solve's error, where: {group: our_closure}, metric: error.direct.all}
      lowest: {title: Lowest G, where: {group: our_closure}, metric: gain.lowest, statistic: min}
      same_steps: {title: "Lowest G, on the reference's steps", where: {group: same_steps}, metric: gain.lowest, statistic: min, target: 0.99}
    note: >
      These states are so smooth that the time step's error can exceed all that a closure removes.
      Ours then reaches the direct solve, as a perfect closure would, and G is below 1 wherever the
      two errors happened to cancel at ε = 0. The last column takes the reference's own RK4 steps of
      0.001, so it measures the closure alone, and says nothing about the true error.
