description: The geomagnetic twins of Morzfeld & Chorin (2012), observed every 10 steps
problem: {name: geomagnetic, sensors: {grid: [200, 20]}}
twins: {count: 32, every: 10, until: 100}
method:
  grid:
    - {name: ImplicitFilter, particles: 1, boost: 16, carry_covariance: true, label: carried covariance}
    - {name: ETKF, particles: 400}
    - {name: ImplicitFilter, particles: 10, label: implicit}
    - {name: as_printed.PartialNoiseFilter, particles: {grid: [4, 10]}, label: as printed}
    - name: ImplicitFilter
      label: the paper's settings
      particles: 10
      map: {name: RandomMap, scaled: false}
      minimizer: GradientDescent
      adapted: false
      explore: false
      resample_below: 0.9
    - {name: ImplicitFilter, particles: 20, simplified: true, label: simplified}
    - {name: SIR, particles: 1000}
    - {name: EnKF, particles: 100}
compile: false
seed: 0
