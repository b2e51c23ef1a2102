description: Lorenz-63 with model noise, as in Tables 2 and 3 of Atkins, Morzfeld & Chorin (2013)
problem: {name: lorenz63_weak, known_starts: {grid: [null, 200]}}
twins: {count: 200, every: {grid: [400, 800]}, until: 4000}
method:
  grid:
    - {name: ImplicitFilter, particles: {grid: [10, 20]}, boost: 50, label: implicit}
    - {name: ImplicitFilter, particles: 10, boost: 50, adapted: false, label: not adapted}
    - {name: SIR, particles: {grid: [10, 20, 100, 250, 500, 1000, 5000]}}
    - {name: WeakVar4D, window: 1, background_cov: 0, label: 4D-Var from a fixed start}
    - {name: WeakVar4D, window: 1, label: 4D-Var}
    - {name: EnKF, particles: {grid: [100, 1000]}}
keep: path
compile: true
seed: 0
