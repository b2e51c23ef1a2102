description: Lorenz-63 with model noise, observed every 400 steps, with 10 implicit particles
problem: lorenz63_weak
twins: {count: 4, every: 400, until: 4000}
method: {name: ImplicitFilter, particles: 10, boost: 50}
seed: 0
