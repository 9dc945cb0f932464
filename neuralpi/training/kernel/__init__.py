"""The rollout and its adjoint as C that is generated from the loop's trace, for a CPU.

`source` lays out memory and derives the adjoint, `loops` and `statements` write the C, and
`runtime.c` runs it on vectors of scenarios.
"""
