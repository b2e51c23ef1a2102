"""From the minima of F to weighted samples: allocate them, draw them in groups, weigh them."""
