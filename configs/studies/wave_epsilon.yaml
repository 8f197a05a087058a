title: The wave at two closure weights
about: The layered wave with a background of sharpness 50, on [0, 2].
set: {data.estimate_error: false}
borrow:
  from: main_table.yaml
  groups: [wave_structured, wave_rk4, wave_closure, wave_neusa, wave_ours]
groups:
  wave_closure_weak:
    config: paper/wave
    labels: {task: wave, method: paper_closure}
    set: {model.epsilon: 0.1}
    seeds: [42, 43, 44]
    seconds: 20000

tables:
  wave_epsilon:
    caption: Relative ℓ2 error and training time
    paper: wave_epsilon
    heading: Method
    window: train
    rows:
      neusa: {title: NeuSA, where: {method: neusa}, metric: error.neusa}
      background: {title: Background, where: {method: structured}, metric: error.background}
      structured: {title: ε = 0, where: {method: structured}, metric: error.structured}
      rk4: {title: "ε = 0, correct RK4", where: {method: rk4}, metric: error.structured}
      closure_weak: {title: "Paper's closure, ε = 0.1", where: {group: wave_closure_weak}, metric: error.closure}
      closure: {title: "Paper's closure, ε = 0.5", where: {group: wave_closure}, metric: error.closure}
      ours: {title: Our closure, where: {method: our_closure}, metric: error.closure}
      direct: {title: "Direct solve, paper's config", where: {method: rk4}, metric: error.direct}
    columns:
      error: {title: Error}
      gain: {title: Gain G, metric: gain}
      seconds: {title: Training seconds, metric: seconds.training, judge: timing}
    note: Our closure is scored against a converged reference, and the others against the paper's.
