description: Error against run time on two-scale Lorenz-96, over a quarter of the paper's length
twins: {count: 4, every: 128, until: 10240, problem: two_scale_lorenz96}
grid:
  - problem: two_scale_lorenz96
    method:
      grid:
        - {name: HHPF, particles: {grid: [10, 20, 100]}, label: HHPF}
        - {name: HHPF, particles: {grid: [20, 100]}, proposal: direct, label: HHPF direct}
        - {name: EnKF, particles: {grid: [20, 100]}, label: EnKF}
        - {name: NudgingFilter, particles: 20, strength: 30, label: nudging}
        - {name: NudgingFilter, particles: 20, strength: 30, equal_weights: true, label: equal weights}
  - problem: {name: two_scale_lorenz96, skip: 0, window: 4}
    method:
      grid:
        - {name: HHPF, particles: {grid: [10, 20, 100, 400]}, label: HHPF short}
        - {name: HHPF, particles: {grid: [100, 600]}, proposal: direct, label: HHPF short direct}
compile: true
logger: false
seed: 1
