description: Guided SIR against plain SIR on Lorenz-63, observed every 400 steps
problem: lorenz63_weak
twins: {count: 200, every: 400, until: 4000}
method:
  grid:
    - {name: SIR, particles: {grid: [32, 96]}}
    - {name: as_printed.UndividedGuide, particles: 32, label: as printed}
    - name: GuidedSIR
      label: as printed, divided out
      particles: 32
      guide: present
      free_share: 0
      resampler: residual
      resample_below: 1
    - {name: GuidedSIR, particles: 32, guide: present, label: present guide}
    - {name: GuidedSIR, particles: 32, guide: forecast, label: forecast guide}
seed: 0
