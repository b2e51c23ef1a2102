description: Lorenz-96 with 40 variables, tracked by a local ensemble Kalman filter of 7 members
problem: lorenz96
twins: {count: 4, every: 1, until: 1000}
method: {name: LETKF, particles: 7, half_width: 7.28, inflation: 1.04, rotate: true}
burn_in: 400
seed: 0
