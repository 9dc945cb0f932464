"""What happens inside a worker: the closed loop, its stresses and its measurements."""
