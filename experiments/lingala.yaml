description: Two-scale Lorenz-96 at the length of Lingala et al. (2012)
twins: {count: 4, every: 128, until: 40960}
grid:
  - problem: {name: two_scale_lorenz96, observed: {grid: [all, odd]}}
    method:
      grid:
        - {name: HHPF, particles: {grid: [20, 100]}, label: HHPF}
        - {name: HHPF, particles: 100, proposal: direct, label: "HHPF, direct"}
        - {name: NudgingFilter, particles: {grid: [20, 100]}, strength: 30, label: nudging}
        - name: NudgingFilter
          label: nudging, equal weights
          particles: {grid: [20, 100]}
          strength: 30
          equal_weights: true
        - {name: EnKF, particles: {grid: [20, 100]}, label: EnKF}
        - {name: LETKF, particles: 20, half_width: 4, inflation: adaptive, label: LETKF}
        - {name: LocalImplicitFilter, particles: 20, half_width: 5, label: local implicit}
  - problem: {name: two_scale_lorenz96, observed: all, skip: 0, window: 4}
    twins: {problem: {name: two_scale_lorenz96, observed: all}}
    method: &short
      grid:
        - {name: HHPF, particles: {grid: [20, 100]}, label: short HHPF}
        - {name: HHPF, particles: 100, proposal: control, label: "short HHPF, control"}
        - {name: HHPF, particles: 100, kernel: 0.9, label: "short HHPF, kernel"}
        - {name: HHPF, particles: 600, proposal: direct, label: "short HHPF, direct"}
  - problem: {name: two_scale_lorenz96, observed: odd, skip: 0, window: 4}
    twins: {problem: {name: two_scale_lorenz96, observed: odd}}
    method: *short
compile: true
logger: false
seed: 1
