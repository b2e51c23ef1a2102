"""The parts of training on states: the data, its windows, their errors and the noise."""
