description: A KdV soliton of unknown height, whose ensemble stays non-negative
problem: kdv
twins: {count: 1, steps: [1000, 2000], problem: {name: kdv, spread: 0}}
method: {name: SIR, particles: 400}
seed: 0
