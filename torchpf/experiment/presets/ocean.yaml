description: A coarse three-layer ocean under satellite tracks, for ten days
problem: {name: ocean, nx: 64, ny: 36, layers: 3, errors: gaussian}
twins: {count: 1, every: 6, until: 60}
method: {name: LETKF, particles: 32, half_width: 100000}
dtype: float32
seed: 0
