"""Training for a plant that is known only as an FMU, on a model that is fitted to experiments.

`probing` and `holding` find a loop that holds the plant, or `diagnosis` says why none does.
`excitation` moves it, and `realisation` and `correction` make a model of what it did. `procedure`
leads through all of it, has the model trained on, and compares the two closed loops.
"""
