title: Sine mixtures on very coarse backgrounds
about: >
  Smooth initial states need fewer modes, so the range where a closure helps moves to lower m_c. The
  paper prints its values for m_c = 17, 21 and 25 only. At m_c = 5 the ε = 0 solution itself can be
  lost in extrapolation, and our closure can then blow up: such a run is listed as failed.
set: {data.estimate_error: false, data.t_train: 3, data.t_end: 5, data.family: sine_mixture}
sweep:
  m_c: {data.background_modes: [5, 9, 13, 17, 21, 25]}
  state: {data.family_seed: [0, 1, 2]}
seeds: [0, 1, 2, 3, 4]
groups:
  our_closure: {config: klein_gordon, seconds: 30}
  paper_closure: {config: paper/klein_gordon, set: {model.epsilon: 0.1}, seconds: 1000}

smaller_domain: [cpu]  # it takes fewer runs, each at full size
budgets:
  reduced:
    - {cuts: one seed, keep: {seed: 0}}
    - {cuts: only the m_c that the paper prints, keep: {m_c: [17, 21, 25]}}
    - {cuts: one state, where: {group: paper_closure}, keep: {state: 0}}
    - {cuts: 10 training steps, where: {group: our_closure}, set: {trainer.max_steps: 10}, seconds: 7}
    - {cuts: 3 training steps, where: {group: paper_closure}, set: {trainer.max_steps: 3}, seconds: 5}
  cpu:
    - {cuts: one seed and one state, keep: {seed: 0, state: 0}}
    - {cuts: the paper's closure alone, keep: {group: paper_closure}}
    - {cuts: only the m_c that the paper prints, keep: {m_c: [17, 21, 25]}, seconds: 330}
  tiny:
    - {cuts: one configuration, keep: {seed: 0, state: 0, m_c: 17}}
    - cuts: one training step and a short time
      set: {trainer.max_steps: 1, data.t_train: 0.06, data.t_end: 0.09}
      seconds: 1

tables:
  kg_sine_mixtures:
    caption: Mean gain G, in training and in extrapolation
    paper: kg_sine_mixtures
    metric: gain
    judge: trend
    rows: m_c
    columns:
      train: {title: "Paper's closure, [0, 3]", where: {group: paper_closure}, window: train}
      extrapolation: {title: "Paper's closure, (3, 5]", where: {group: paper_closure}, window: extrapolation}
      our_train: {title: "Our closure, [0, 3]", where: {group: our_closure}, window: train, target: 0.99}
      our_extrapolation: {title: "Our closure, (3, 5]", where: {group: our_closure}, window: extrapolation, target: 0.99}
