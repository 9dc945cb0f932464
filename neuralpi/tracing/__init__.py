"""The operations that systems are written in, their trace, and its derivatives."""
