description: The initial state of Lorenz-63, as in Table 1 of Atkins, Morzfeld & Chorin (2013)
problem: lorenz63_strong
twins: {count: 10000, steps: [20, 40, 60, 80]}
method:
  grid:
    - StrongVar4D
    - {name: ImplicitSmoother, particles: 100}
    - {name: BootstrapSmoother, particles: 1000}
    - {name: EnKF, particles: 100}
keep: path
seed: 0
