description: A sweep to be killed
problem: lorenz63_weak
twins: {count: 8, every: 50, until: 6000}
method:
  grid:
    - {name: SIR, particles: {grid: [100, 400]}}
    - {name: EnKF, particles: 40}
seed: 0
compile: false
