"""The rollout and its adjoint as one compiled kernel, for native plants on a CPU."""
