title: Computational cost
about: >
  Wall-clock seconds of the main table's runs. The paper timed ε = 0 on two Xeon threads and its
  networks on an NVIDIA A30; ours are single measurements on the machine that ran the study.
borrow:
  from: main_table.yaml
  groups: [kg_structured, kg_closure, kg_neusa, kg_ours, burgers_structured, burgers_closure,
           burgers_neusa, burgers_ours, wave_structured, wave_closure, wave_neusa, wave_ours]

tables:
  cost:
    caption: Seconds
    paper: cost
    heading: Task and method
    judge: timing
    rows:
      klein_gordon_neusa: {title: "Klein–Gordon, NeuSA", where: {group: kg_neusa}, metric: seconds.neusa}
      klein_gordon_structured: {title: "Klein–Gordon, ε = 0", where: {group: kg_structured}, metric: seconds.structured}
      klein_gordon_closure: {title: "Klein–Gordon, paper's closure", where: {group: kg_closure}, metric: seconds.closure}
      klein_gordon_ours: {title: "Klein–Gordon, our closure", where: {group: kg_ours}, metric: seconds.closure}
      burgers_neusa: {title: "Burgers, NeuSA", where: {group: burgers_neusa}, metric: seconds.neusa}
      burgers_structured: {title: "Burgers, ε = 0", where: {group: burgers_structured}, metric: seconds.structured}
      burgers_closure: {title: "Burgers, paper's closure", where: {group: burgers_closure}, metric: seconds.closure}
      burgers_ours: {title: "Burgers, our closure", where: {group: burgers_ours}, metric: seconds.closure}
      wave_neusa: {title: "Wave, NeuSA", where: {group: wave_neusa}, metric: seconds.neusa}
      wave_structured: {title: "Wave, ε = 0", where: {group: wave_structured}, metric: seconds.structured}
      wave_closure: {title: "Wave, paper's closure", where: {group: wave_closure}, metric: seconds.closure}
      wave_ours: {title: "Wave, our closure", where: {group: wave_ours}, metric: seconds.closure}
    columns:
      background: {title: Background, metric: seconds.background}
      training: {title: Training, metric: seconds.training}
      solve: {title: "Solve, background included"}
      direct: {title: Direct solve, metric: seconds.direct}
    note: The paper's solve time here is the sum of its background, rollout and reconstruction stages.
