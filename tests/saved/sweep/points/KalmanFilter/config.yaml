# torchpf configuration, format 1. To repeat it: torchpf run THIS_FILE
problem:
  name: nile
twins:
  count: 2
  until: 3
method:
  name: KalmanFilter
seed: 0
keep: []
burn_in: 0
on_failure: raise
compile: auto
logger: false
