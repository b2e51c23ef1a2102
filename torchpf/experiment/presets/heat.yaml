description: A nonlinear heat equation in 32 modes, of which 4 have noise
problem: heat
twins: {count: 4, every: 5, until: 200}
method: {name: ImplicitFilter, particles: 20, boost: 5}
seed: 0
