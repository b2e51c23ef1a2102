description: Error against particles on the geomagnetic problem of Morzfeld & Chorin (2012)
problem: {name: geomagnetic, sensors: {grid: [200, 20]}}
twins: {count: 4, every: {grid: [1, 2, 4, 10]}, until: 100}
method:
  grid:
    - {name: ImplicitFilter, particles: 1, boost: 16, carry_covariance: true, label: carried covariance}
    - {name: ImplicitFilter, particles: {grid: [2, 4, 10]}, label: implicit}
    - {name: ImplicitFilter, particles: {grid: [4, 20]}, simplified: true, label: simplified}
    - {name: SIR, particles: {grid: [50, 500]}}
    - {name: EnKF, particles: {grid: [20, 50, 200]}}
compile: false
seed: 0
