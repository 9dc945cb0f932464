"""Outputs that follow inputs at once, as the model description declares them."""

from collections.abc import Iterable

from fmu_models.reading.description import Description, Key, Variable


def direct_inputs(
    description: Description, outputs: Iterable[Variable], inputs: Iterable[Variable]
) -> dict[str, list[str] | None]:
    """For each output's name, the inputs that it follows; None where the FMU does not say."""
    declared = description.dependencies()
    names: dict[Key, str] = {variable.key: variable.name for variable in inputs}
    found: dict[str, list[str] | None] = {}
    for output in outputs:
        knowns = [output.key] if output.key in names else declared.get(output.key)
        found[output.name] = (
            None if knowns is None else [names[known] for known in knowns if known in names]
        )
    return found
