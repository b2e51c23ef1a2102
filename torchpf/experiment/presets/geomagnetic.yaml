description: A flow and a magnetic field in 598 variables, of which the field is observed at 20 points
problem: {name: geomagnetic, sensors: 20}
twins: {count: 1, every: 10, until: 100}
method: {name: ImplicitFilter, particles: 1, boost: 16, carry_covariance: true}
seed: 0
