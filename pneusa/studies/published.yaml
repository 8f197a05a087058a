# The numbers printed in the Perturbative-NeuSA paper, as table: row: column.
# A pair is [mean, standard deviation]. No solver reads this file.
main:
  burgers_train: {background: 0.0666, structured: 0.0025, closure: [0.0019, 0.0002], neusa: [0.0600, 0.0226]}
  burgers_extrapolation: {background: 0.0455, structured: 0.0039, closure: [0.0186, 0.0029], neusa: [0.1731, 0.0302]}
  klein_gordon: {background: 1.67e-3, structured: 5.81e-4, closure: [6.35e-4, 1.4e-6], neusa: [8.87e-4, 4.7e-5]}
  wave: {background: 0.0265, structured: 0.0124, closure: [0.010085, 3.3e-5], neusa: [0.0855, 0.0306]}

burgers_windows:
  background: {train: 0.0666, extrapolation: 0.0455, all: 0.0640}
  structured: {train: 0.0025, extrapolation: 0.0039, all: 0.0028}
  closure: {train: [0.0019, 0.0002], extrapolation: [0.0186, 0.0029], all: [0.0073, 0.0011]}
  neusa: {train: [0.0600, 0.0226], extrapolation: [0.1731, 0.0302], all: [0.0866, 0.0222]}
  control: {train: [0.0145, 0.0014], extrapolation: [0.0723, 0.0080]}

kg_regime:
  31: {background: 2.92e-1, structured: 3.37e-2, closure: [9.39e-3, 2.6e-3]}
  51: {background: 6.60e-2, structured: 1.95e-3, closure: [1.71e-3, 8.4e-5]}
  63: {background: 2.30e-2, structured: 1.15e-3, closure: [1.15e-3, 1.3e-7]}
  67: {background: 1.61e-2, structured: 1.07e-3, closure: [1.09e-3, 3.5e-5]}
  71: {background: 1.15e-2, structured: 1.00e-3, closure: [1.00e-3, 7.7e-8]}
  75: {background: 8.32e-3, structured: 9.27e-4, closure: [9.62e-4, 4.6e-7]}
  101: {background: 1.67e-3, structured: 5.81e-4, closure: [6.35e-4, 1.4e-6]}

kg_regime_gain:
  31: {epsilon: 0.1, closure: 3.60}
  51: {epsilon: 0.1, closure: 1.14}
  63: {epsilon: 1.0, closure: 1.00}
  67: {epsilon: 0.1, closure: 0.98}
  71: {epsilon: 1.0, closure: 1.00}
  75: {epsilon: 1.0, closure: 0.96}
  101: {epsilon: 0.5, closure: 0.91}

kg_full_protocol:
  closure_31: {error: [9.39e-3, 2.6e-3], gain: 3.60}
  structured_101: {error: 5.81e-4}
  closure_101: {error: [6.35e-4, 1.4e-6], gain: 0.91, seconds: 1700}
  neusa: {error: [8.87e-4, 4.7e-5], seconds: [715.6, 1.4]}

kg_families:
  gaussian, 31: {train: 2.31, extrapolation: 1.42}
  gaussian, 51: {train: 0.25, extrapolation: 0.24}
  gaussian, 75: {train: 0.37, extrapolation: 0.48}
  gaussian, 101: {train: 0.39, extrapolation: 0.38}
  gaussian_velocity, 31: {train: 4.08, extrapolation: 2.21}
  gaussian_velocity, 51: {train: 1.12, extrapolation: 0.90}
  gaussian_velocity, 75: {train: 0.42, extrapolation: 0.62}
  gaussian_velocity, 101: {train: 0.53, extrapolation: 0.60}
  multi_bump, 31: {train: 5.35, extrapolation: 2.22}
  multi_bump, 51: {train: 0.69, extrapolation: 0.65}
  multi_bump, 75: {train: 0.46, extrapolation: 0.56}
  multi_bump, 101: {train: 0.42, extrapolation: 0.40}
  sine_mixture, 31: {train: 0.41, extrapolation: 0.35}
  sine_mixture, 51: {train: 0.18, extrapolation: 0.16}
  sine_mixture, 75: {train: 0.23, extrapolation: 0.32}
  sine_mixture, 101: {train: 0.19, extrapolation: 0.25}

kg_sine_mixtures:
  17: {train: 3.16, extrapolation: 1.61}
  21: {train: 1.22, extrapolation: 1.35}
  25: {train: 0.61, extrapolation: 0.59}

# Per cent. The paper gives u₀ at 101 modes as "effectively all".
spectral_broadening:
  51: {state: 99.6, forcing: 65.5}
  75: {forcing: 97.5}
  101: {state: 100.0, forcing: 99.4}

wave_epsilon:
  neusa: {error: [0.0855, 0.0306], seconds: [1513, 117]}
  background: {error: 0.0265}
  structured: {error: 0.0124}
  closure_weak: {error: [0.010106, 6.2e-5], seconds: 3010}
  closure: {error: [0.010085, 3.3e-5], seconds: 3059}

wave_localisation:
  50: {gain: 3.65, fraction: 0.948, rho: 0.106}
  100: {gain: 1.02, fraction: 0.441, rho: 0.097}
  200: {gain: 1.00, fraction: 0.049, rho: 0.327}

wave_correlations:
  fraction_pearson: {paper_closure: {value: 0.847, p: 1.75e-7, interval: [0.764, 0.912]}}
  fraction_spearman: {paper_closure: {value: 0.887, p: 7.80e-9, interval: [0.729, 0.940]}}
  rho_pearson: {paper_closure: {value: -0.293, p: 0.165}}

burgers_families:
  low_fourier: {train: 0.542, short: 0.533, long: 0.366}
  medium_fourier: {train: 0.330, short: 0.370, long: 0.242}
  vortex: {train: 0.534, short: 0.341, long: 0.163}
  overall: {train: 0.469, short: 0.415, long: 0.257}

burgers_configurations:
  low_fourier, 0.02, 31: {train: 0.953, short: 0.954, long: 0.894}

coordinate_baselines:
  klein_gordon, PINN: {error: [1.32e-1, 3.06e-2], seconds: [2389, 39]}
  klein_gordon, QRes: {error: [1.84e-2, 9.26e-3], seconds: [2364, 22]}
  klein_gordon, FLS: {error: [1.24e-1, 4.73e-2], seconds: [2430, 43]}
  klein_gordon, PINNsFormer: {error: [7.71e-1, 2.37e-1], seconds: [5899, 27]}
  burgers, PINN: {error: [1.82e-1, 5.29e-2], seconds: [2734, 33]}
  burgers, QRes: {error: [7.10e-2, 1.57e-3], seconds: [2884, 22]}
  burgers, FLS: {error: [1.97e-1, 5.06e-2], seconds: [2834, 15]}
  burgers, PINNsFormer: {error: [1.05, 1.10e-1], seconds: [5821, 84]}
  wave, PINN: {error: [5.74e-1, 1.79e-1], seconds: [1840, 7]}
  wave, QRes: {error: [1.28e-1, 3.15e-2], seconds: [1903, 23]}
  wave, FLS: {error: [6.46e-1, 1.98e-1], seconds: [1856, 33]}
  wave, PINNsFormer: {error: [1.06, 1.63e-1], seconds: [3830, 29]}

# Seconds. "solve" is the sum of the paper's background, rollout and reconstruction stages.
cost:
  klein_gordon_neusa: {training: [715.6, 1.4], solve: [0.351, 0.008]}
  klein_gordon_structured: {background: 0.10, solve: 0.59}
  klein_gordon_closure: {background: 0.10, training: 1700, solve: 1.37}
  burgers_neusa: {training: [328.9, 23.2], solve: [0.690, 0.020]}
  burgers_structured: {background: 4.22, solve: 17.65}
  burgers_closure: {background: 4.22, training: 4662, solve: 10.72}
  wave_neusa: {training: [1513, 117], solve: [0.378, 0.040]}
  wave_structured: {background: 1.05, solve: 5.95}
  wave_closure: {background: 1.05, training: 3059, solve: 3.33}
