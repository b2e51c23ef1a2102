description: Two-scale Lorenz-96 at the length of Lingala et al. (2012)
twins: {count: 4, every: 128, until: 40960}
grid:
  - problem: {name: two_scale_lorenz96, observed: all}
    method:
      grid:
        - {name: HHPF, particles: 100, label: HHPF}
        - {name: HHPF, particles: 100, proposal: direct, label: HHPF direct}
        - {name: EnKF, particles: 100, label: EnKF}
        - {name: LETKF, particles: 20, half_width: 4, inflation: adaptive, label: LETKF}
        - {name: LocalImplicitFilter, particles: 20, half_width: 5, label: local implicit}
  - problem: {name: two_scale_lorenz96, observed: all, skip: 0, window: 4}
    twins: {problem: {name: two_scale_lorenz96, observed: all}}
    method:
      grid:
        - {name: HHPF, particles: 100, label: HHPF short}
        - {name: HHPF, particles: 100, proposal: control, label: HHPF short control}
        - {name: HHPF, particles: 100, kernel: 0.9, label: HHPF short kernel}
  - problem: {name: two_scale_lorenz96, observed: odd}
    method:
      grid:
        - {name: HHPF, particles: 100, label: HHPF}
        - {name: EnKF, particles: 100, label: EnKF}
        - {name: LETKF, particles: 20, half_width: 4, inflation: adaptive, label: LETKF}
        - {name: LocalImplicitFilter, particles: 20, half_width: 5, label: local implicit}
  - problem: {name: two_scale_lorenz96, observed: odd, skip: 0, window: 4}
    twins: {problem: {name: two_scale_lorenz96, observed: odd}}
    method:
      grid:
        - {name: HHPF, particles: 100, label: HHPF short}
        - {name: HHPF, particles: 400, proposal: direct, label: HHPF short direct}
        - {name: HHPF, particles: 100, kernel: 0.9, label: HHPF short kernel}
compile: true
logger: false
seed: 1
