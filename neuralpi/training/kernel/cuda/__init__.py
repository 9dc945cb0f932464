"""The generated kernel on an NVIDIA GPU: a block of threads runs a scenario, a thread to a node.

`scalars.h` and `runtime.cu` stand in for the CPU's `lanes.h` and `runtime.c`. `compiling` calls
NVRTC, `driver` loads and launches, and `rollout` lays a job out in PyTorch's tensors.
"""
