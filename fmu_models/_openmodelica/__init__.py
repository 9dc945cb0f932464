"""OpenModelica, for the models that our own compiler does not cover.

libraries   the files to load, and what tells when they have changed
script      running `omc`, and its errors
building    a model to an FMU, cached
description what is corrected in that FMU's description
"""
