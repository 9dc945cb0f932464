"""The rollout and its adjoint as C that is generated from the loop's trace.

`source` lays out memory and derives the adjoint, `loops` and `statements` write the C, and `tape.h`
runs it forward and back: on a CPU in `runtime.c`, on vectors of scenarios, and on a GPU in `cuda`.
"""
