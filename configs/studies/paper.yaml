title: Perturbative-NeuSA, checked table by table
about: >
  The paper's experiments, run again with pneusa. Errors are relative ℓ2 errors over a time window,
  and the gain G is the error at ε = 0 divided by the error with a closure. Wherever the paper
  studies its closure, pneusa's local closure runs beside it.
studies:
  - main_table.yaml
  - burgers_windows.yaml
  - kg_regime.yaml
  - kg_families.yaml
  - kg_sine_mixtures.yaml
  - spectral_broadening.yaml
  - wave_epsilon.yaml
  - wave_localisation.yaml
  - burgers_families.yaml
  - coordinate_baselines.yaml
  - cost.yaml
