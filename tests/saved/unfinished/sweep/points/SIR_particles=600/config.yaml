# torchpf configuration, format 1. To repeat it: torchpf run THIS_FILE
problem:
  name: walks.walk
twins:
  count: 2
  every: 2
  until: 16
method:
  name: SIR
  particles: 600
seed: 3
keep: []
burn_in: 0
on_failure: raise
compile: auto
logger: false
