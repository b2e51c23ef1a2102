"""The time loop and what surrounds it: results, scores, checkpoints, logging, sharding."""
