# torchpf configuration, format 1. To repeat it: torchpf run THIS_FILE
problem:
  name: walks.walk
twins:
  count: 2
  every: 2
  until: 16
method:
  name: KalmanFilter
verify:
  leads:
  - 1
  - 2
  level: 0.9
  draws: 500
seed: 3
keep: []
burn_in: 0
on_failure: raise
compile: auto
logger: false
