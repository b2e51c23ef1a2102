"""What a record gives a model besides the state: readings, inputs, errors and times."""
