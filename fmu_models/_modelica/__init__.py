"""Modelica to C.

parsing     text to classes (`syntax`), which `lookup` finds by name
flattening  a class to scalars and equations, through `instances`, `evaluation` and `connections`
solving     each equation for one unknown, as a `graph` of operations, with its `starts`
translation the graph to the variables and callbacks of the FMI shell, through `c_code`
"""
