description: The Nile's yearly flow at Aswan, 1871 to 1970, with the implicit particle filter
problem: nile
observations: nile_observations
method: {name: ImplicitFilter, particles: 2000}
seed: 0
