description: The kernel variant of the implicit filter on Lorenz-63 without model noise
problem: lorenz63_sakov
twins: {count: 16, every: 25, until: 25000}
method: {name: ImplicitFilter, particles: 100, boost: 3, kernel: 0.5}
burn_in: 64
seed: 0
