title: The Klein–Gordon regime map
about: >
  How the background's resolution m_c decides what a closure can add. As in the paper, ε is selected
  by the error against the reference, with one seed, and then confirmed with three. The selection
  therefore sees the reference, which favours the paper's closure. Ours never sees it.
config: paper/klein_gordon
set: {data.estimate_error: false}
sweep:
  m_c: {data.background_modes: [31, 51, 63, 67, 71, 75, 101]}
groups:
  structured: {set: {model.epsilon: 0}, seconds: 2}
  rk4: {set: {model.epsilon: 0, model.integrator: rk4}, seconds: 2}
  our_closure: {config: klein_gordon, seeds: [42, 43, 44], seconds: 30}
  screening:
    sweep: {epsilon: {model.epsilon: [0.1, 0.5, 1.0]}}
    seeds: [42]
    seconds: 1000
  paper_closure:
    select: {from: screening, key: model.epsilon, lowest: error.closure.train, per: m_c}
    seeds: [42, 43, 44]
    seconds: 1000

smaller_domain: [cpu]  # it takes fewer runs, each at full size
budgets:
  reduced:
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: 5 training steps, where: {group: [screening, paper_closure]}, set: {trainer.max_steps: 5}, seconds: 7}
    - {cuts: 30 training steps, where: {group: our_closure}, set: {trainer.max_steps: 30}, seconds: 8}
  cpu:
    - {cuts: "one seed, at the paper's own ε, which is not selected anew", where: {group: paper_closure}, keep: {seed: 42}}
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: no runs of our closure, keep: {group: [structured, rk4, screening, paper_closure]}}
    - cuts: no training at m_c = 101, which kg_full_protocol has
      where: {group: [screening, paper_closure]}
      keep: {m_c: [31, 51, 63, 67, 71, 75]}
      seconds: 330
    - {cuts: &weight "only the ε that the paper selected", where: {m_c: [31, 51, 67]}, keep: {epsilon: 0.1}}
    - {cuts: *weight, where: {m_c: [63, 71, 75]}, keep: {epsilon: 1.0}}
  tiny:
    - {cuts: one seed, keep: {seed: 42}}
    - {cuts: one m_c and two weights, keep: {m_c: 101, epsilon: [0.1, 0.5]}}
    - cuts: one training step and a short time
      set: {trainer.max_steps: 1, data.t_train: 0.06, data.t_end: 0.09}
      seconds: 1

tables:
  kg_regime:
    caption: Relative ℓ2 error on [0, 3]
    paper: kg_regime
    plot: relative ℓ2 error
    window: train
    rows: m_c
    columns:
      background: {title: Background, where: {group: structured}, metric: error.background}
      structured: {title: ε = 0, where: {group: structured}, metric: error.structured}
      rk4: {title: "ε = 0, correct RK4", where: {group: rk4}, metric: error.structured}
      closure: {title: Paper's closure, where: {group: paper_closure}, metric: error.closure}
      ours: {title: Our closure, where: {group: our_closure}, metric: error.closure}
      direct: {title: "Direct solve, paper's config", where: {group: rk4}, metric: error.direct}
    note: >
      Our closure's config also takes smaller time steps and interpolates the background with cubic
      Hermite polynomials. Its gain below is against ε = 0 with those same settings.
  kg_regime_gain:
    caption: The selected weight, and the gain G
    paper: kg_regime_gain
    window: train
    rows: m_c
    columns:
      epsilon: {title: "ε, selected on the reference", where: {group: paper_closure}, metric: model.epsilon, statistic: median, judge: selection}
      closure: {title: "G, paper's closure", where: {group: paper_closure}, metric: gain, pool_seeds: true}
      ours: {title: "G, our closure", where: {group: our_closure}, metric: gain, target: 0.99}
      unguarded: {title: "G, ours without the guard", where: {group: our_closure}, metric: gain_unguarded}
