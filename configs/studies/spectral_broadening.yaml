title: Spectral broadening
about: >
  A background that resolves the Klein–Gordon initial state can still miss much of its sine, which
  drives the equation. This needs no run, so no budget cuts anything.
analyses: [spectral_broadening]
budgets: {reduced: [], cpu: [], tiny: []}
