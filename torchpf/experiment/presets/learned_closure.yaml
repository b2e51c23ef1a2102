description: Two-scale Lorenz-96, filtered with a network that is trained to replace the fast variables
problem: torchpf.experiment.closure.closed_lorenz96
twins: {name: torchpf.experiment.closure.slow_twin, count: 4, length: 80}
method: {name: OptimalProposal, particles: 100, adapted: true}
burn_in: 10
seed: 0
