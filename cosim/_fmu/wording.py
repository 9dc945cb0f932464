"""A study's disturbances in words, for the report's statement of what was tested."""

from cosim._fmu.series import Series
from neuralpi.study.fmu_disturbances import Disturbance, SeriesDisturbance
from neuralpi.study.fmu_values import Draw


def amount_in_words(amount: float | Draw, unit: str = "") -> str:
    if not isinstance(amount, Draw):
        return f"{amount:g} {unit}".strip()
    if amount.uniform:
        return f"{amount.uniform[0]:g} to {amount.uniform[1]:g} {unit}".strip()
    mean, deviation = amount.normal or (0.0, 0.0)
    return f"{amount_in_words(mean, unit)} (standard deviation {amount_in_words(deviation, unit)})"


def disturbance_in_words(config: Disturbance, unit: str, series: Series | None) -> str:
    if isinstance(config, SeriesDisturbance):
        assert series
        span = f"{min(series.values):g} to {amount_in_words(max(series.values), unit)}"
        return f"{config.variable} follows {config.file.name}, which spans {span}"
    kind = "random values" if config.kind == "random" else f"a {config.kind}"
    lasting = f", for {config.duration:g} s" if config.duration else ""
    return (
        f"{kind} of {amount_in_words(config.size, unit)} on {config.variable}, "
        f"at {amount_in_words(config.time, 's')}{lasting}"
    )
