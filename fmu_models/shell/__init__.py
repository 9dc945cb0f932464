"""The FMI 2 and 3 shell in C, and the packing of a model in it as an FMU."""
