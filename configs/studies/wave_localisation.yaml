title: Wave localisation
about: >
  The paper finds that a closure helps where the residual sits at the interfaces (Λ near 1), and that
  the residual's size ρ doesn't matter. Two random states from each of four families, at three
  background sharpnesses. The paper gives no seeds for its states.
set: {data.estimate_error: false}
sweep:
  sharpness: {data.background_sharpness: [50, 100, 200]}
  family: {data.family: [centered, off_center, multi_pulse, cosine_field]}
  state: {data.family_seed: [0, 1]}
groups:
  structured: {config: paper/wave, set: {model.epsilon: 0}, labels: {method: structured}, seconds: 20}
  our_closure: {config: wave, labels: {method: our_closure}, seeds: [0, 1, 2], seconds: 90}
  paper_closure: {config: paper/wave, labels: {method: paper_closure}, seeds: [0, 1, 2], seconds: 20000}
analyses: [wave_correlations]

smaller_domain: [cpu]
budgets:
  reduced:
    - {cuts: one seed and one state of each family, where: &trained {group: [our_closure, paper_closure]}, keep: {seed: 0, state: 0}}
    # On 81 points both interfaces lie on the grid, where the two speeds are equal.
    - {cuts: a grid of 101² with half of the outputs, where: *trained, set: {data.points: 101, data.output_interval: 0.02}}
    - {cuts: 10 training steps, where: {group: our_closure}, set: {trainer.max_steps: 10}, seconds: 15}
    - {cuts: 3 training steps, where: {group: paper_closure}, set: {trainer.max_steps: 3}, seconds: 10}
  cpu:
    - {cuts: no runs of our closure, keep: {group: [structured, paper_closure]}}
    # The other families aren't even in x, and would have a kink at the wall.
    - {cuts: one seed and one centred pulse, where: *trained, keep: {seed: 0, state: 0, family: centered}}
    - cuts: "the half x ≥ 0, cropped to [0, 2.4] × [−2.4, 2.8] with 61 × 131 points"
      where: *trained
      set: {data.domain: {x: [0, 2.4], y: [-2.4, 2.8]}, data.points: {x: 61, y: 131}}
    - cuts: no validation
      where: *trained
      set: {trainer.limit_val_batches: 0, trainer.log_every_n_steps: 1, model.memory_budget: 3.0e+10}
      seconds: 660
  tiny:
    - {cuts: one configuration, keep: {seed: 0, state: 0, family: off_center, sharpness: 50}}
    - cuts: one training step, a grid of 17² and a short time
      set: {trainer.max_steps: 1, data.points: 17, data.t_end: 0.04}
      seconds: 1

tables:
  wave_localisation:
    caption: Gain and residual diagnostics, averaged over initial states
    paper: wave_localisation
    heading: s_bg
    window: train
    pool_seeds: true
    rows: sharpness
    columns:
      gain: {title: "G, paper's closure", where: {group: paper_closure}, metric: gain, judge: trend}
      fraction: {title: "Λ, paper's config", where: {group: structured}, metric: diagnostics.interface_fraction}
      rho: {title: "ρ, paper's config", where: {group: structured}, metric: diagnostics.rho}
      our_gain: {title: "G, our closure", where: {group: our_closure}, metric: gain, target: 0.99}
      our_fraction: {title: "Λ, our config", where: {group: our_closure}, metric: diagnostics.interface_fraction}
      our_rho: {title: "ρ, our config", where: {group: our_closure}, metric: diagnostics.rho}
