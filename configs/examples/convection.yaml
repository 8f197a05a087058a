# Rayleigh–Bénard convection: a pair of rolls grows between rigid plates. psi is the stream function.
model: {class_path: pneusa.models.PNeuSA, init_args: {epsilon: 1, tolerance: 1.0e-4}}
data:
  class_path: pneusa.data.Custom
  init_args:
    equations:
      T: laplace(T) - psi_z*T_x + psi_x*T_z
      diff(laplace(psi), t): Pr*laplace(omega) - Ra*Pr*T_x - psi_z*omega_x + psi_x*omega_z
    definitions: {omega: laplace(psi)}
    constants: {Ra: 1.0e+4, Pr: 0.71}
    axes:
      x: {range: [0, 2*pi/3.117], points: 32, boundary: periodic}
      z: {range: [0, 1], points: 24, boundary: walls}
    boundaries:
      T: {z: {low: T = 1, high: T = 0}}
      psi: {z: [psi = 0, psi_z = 0]}
    initial: {T: 1 - z + 0.1*cos(3.117*x)*sin(pi*z), psi: 0}
    t_train: 0.15
    t_end: 0.2
    outputs: 41
    background_modes: 9
