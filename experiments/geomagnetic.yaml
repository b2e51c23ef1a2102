description: The geomagnetic twins of Morzfeld & Chorin (2012), observed every 10 steps
problem: {name: geomagnetic, sensors: {grid: [200, 20]}}
twins: {count: 100, every: 10, until: 100}
method:
  grid:
    - {name: ImplicitFilter, particles: 10, label: implicit}
    - {name: ImplicitFilter, particles: 20, simplified: true, label: simplified}
    - {name: SIR, particles: 1000}
    - {name: EnKF, particles: 100}
compile: false
seed: 0
