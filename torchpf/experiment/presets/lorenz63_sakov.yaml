description: Lorenz-63 without model noise, with the kernel variant of the implicit filter
problem: lorenz63_sakov
twins: {count: 1, every: 25, until: 2500}
method: {name: ImplicitFilter, particles: 100, boost: 3, kernel: 0.5}
burn_in: 16
seed: 0
