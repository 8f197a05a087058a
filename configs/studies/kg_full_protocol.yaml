title: Klein–Gordon at the full protocol
about: >
  The trained rows that a CPU can afford in full: the paper's closure at the two ends of the regime
  map, with the weights that the paper selected, and NeuSA.
config: paper/klein_gordon
set: {data.estimate_error: false}
seeds: [42, 43, 44]
seconds: 1200
groups:
  structured_101: {set: {data.background_modes: 101, model.epsilon: 0, save_figures: true}, seeds: [], seconds: 4}
  closure_31: {set: {data.background_modes: 31, model.epsilon: 0.1}}
  neusa: {config: paper/klein_gordon_neusa, set: {save_figures: true}}
  closure_101: {set: {data.background_modes: 101, model.epsilon: 0.5}}

budgets:
  reduced:
    - {cuts: one seed, keep: {seed: 42}}
  tiny:
    - {cuts: one seed, keep: {seed: 42}}
    - cuts: one training step and a short time
      set: {trainer.max_steps: 1, save_figures: false, data.t_train: 0.06, data.t_end: 0.09}
      seconds: 1

tables:
  kg_full_protocol:
    caption: Relative ℓ2 error on [0, 3] after 1,000 steps
    paper: kg_full_protocol
    heading: Method
    window: train
    rows:
      closure_31: {title: "Paper's closure, m_c = 31, ε = 0.1", where: {group: closure_31}, metric: error.closure}
      structured_101: {title: "ε = 0, m_c = 101", where: {group: structured_101}, metric: error.structured}
      closure_101: {title: "Paper's closure, m_c = 101, ε = 0.5", where: {group: closure_101}, metric: error.closure}
      neusa: {title: NeuSA, where: {group: neusa}, metric: error.neusa}
    columns:
      error: {title: Error}
      gain: {title: Gain G, metric: gain, pool_seeds: true}
      seconds: {title: Training seconds, metric: seconds.training, judge: timing}
    note: >
      G is the ε = 0 error over the mean error. The paper prints it without a deviation, so it is held
      to 5% even where the seeds scatter more: the error's verdict is the one that allows for them.
