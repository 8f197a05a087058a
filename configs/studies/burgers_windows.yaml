title: Burgers, window by window
about: >
  Training covers [0, 1] and the rest is extrapolation. The control gives NeuSA five times as many
  steps, to see whether a longer training closes the gap.
set: {data.estimate_error: false}
borrow:
  from: main_table.yaml
  groups: [burgers_structured, burgers_rk4, burgers_closure, burgers_neusa, burgers_ours]
groups:
  neusa_control:
    config: paper/burgers_neusa
    labels: {task: burgers, method: neusa_control}
    set: {trainer.max_steps: 1000}
    seeds: [42, 43, 44, 45, 46, 47, 48]
    seconds: 30000

budgets:
  reduced:
    - cuts: 50 training steps, on a dealiased grid of 65² with a quarter of the outputs
      where: {method: neusa_control}
      set: {trainer.max_steps: 50, data.points: 65, data.background_modes: 17, data.dealias: true, data.output_interval: 0.02}
      seconds: 45

tables:
  burgers_windows:
    caption: Relative ℓ2 error, averaged over the two components
    paper: burgers_windows
    heading: Method
    rows:
      background: {title: Background, where: {method: structured}, metric: error.background}
      structured: {title: ε = 0, where: {method: structured}, metric: error.structured}
      rk4: {title: "ε = 0, correct RK4", paper: structured, where: {method: rk4}, metric: error.structured}
      closure: {title: Paper's closure, where: {method: paper_closure}, metric: error.closure}
      neusa: {title: NeuSA, where: {method: neusa}, metric: error.neusa}
      control: {title: "NeuSA, 1,000-step control", where: {method: neusa_control}, metric: error.neusa}
      ours: {title: Our closure, where: {method: our_closure}, metric: error.closure}
      direct: {title: Direct solve, where: {method: rk4}, metric: error.direct}
    columns:
      train: {title: "[0, 1]", window: train}
      extrapolation: {title: "(1, 2]", window: extrapolation}
      all: {title: "[0, 2]", window: all}
