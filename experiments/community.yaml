description: The filters of DAPPER's Lorenz-63 and Lorenz-96 benchmarks
grid:
  - problem: lorenz63_sakov
    twins: {count: 16, every: 25, until: 25000}
    burn_in: 64
    method:
      grid:
        - {name: ETKF, particles: 10, inflation: 1.02, rotate: true}
        - {name: SIR, particles: 100, jitter: 2.4, resample_below: 0.3}
        - {name: SIR, particles: 800, jitter: 0.9, resample_below: 0.2}
        - {name: ImplicitFilter, particles: 100, boost: 3, kernel: 0.5}
  - problem: lorenz96
    twins: {count: 16, every: 1, until: 1000}
    burn_in: 400
    method:
      grid:
        - {name: EnKF, particles: 40, inflation: 1.06}
        - {name: ETKF, particles: 24, inflation: 1.013, rotate: true}
        - {name: ETKF, label: adaptive ETKF, particles: 24, inflation: adaptive}
        - {name: LETKF, particles: 7, half_width: 7.28, inflation: 1.04, rotate: true}
logger: false
seed: 0
