description: The path of Lorenz-63 from four partial observations, with the implicit smoother
problem: lorenz63_strong
twins: {count: 4, steps: [20, 40, 60, 80]}
method: {name: ImplicitSmoother, particles: 100}
seed: 0
