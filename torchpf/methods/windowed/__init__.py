"""Methods that minimise the cost F of a window: implicit sampling, 3D-Var and 4D-Var."""
