description: Lorenz-96 with 36 slow and 360 fast variables, filtered on its homogenized form
problem: {name: two_scale_lorenz96, skip: 0, window: 4}
twins: {count: 2, every: 128, until: 5120}
method: {name: HHPF, particles: 100}
seed: 0
