description: Sea surface temperature off Peru, 1950 to 2010, as a seasonal oscillator with hidden heat
problem: el_nino
observations: el_nino_observations
method: {name: KalmanFilter}
seed: 0
