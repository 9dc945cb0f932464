"""Reading any FMU without running it: its archive, its description, and its names."""
