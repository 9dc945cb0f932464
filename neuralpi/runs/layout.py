"""What the files of a run folder are called."""

STUDY = "study.toml"
CHECKPOINT = "checkpoint.safetensors"
EQUATIONS = "equations.safetensors"
CONTROLLER_ONNX = "controller.onnx"
CONTROLLER_FMU = "controller.fmu"
PLANT_FMU = "plant.fmu"
MODEL = "model.safetensors"
EXPERIMENTS = ".experiments"
"""The folder that holds the runs for a fitted model, until its controller is trained."""
REPORT_JSON = "report.json"
REPORT_HTML = "report.html"
SCENARIOS_CSV = "scenarios.csv"
TRACE_CSV = "trace.csv"
PLANT_LOG = "plant.log"
INPUTS = "inputs"
SUPERSEDED = "superseded"
"""The folder that a report moves to once it is no longer the latest word."""
JOURNAL_PREFIX = ".campaign-"
RESULTS = (REPORT_JSON, REPORT_HTML, SCENARIOS_CSV, TRACE_CSV)
RUN_FILES = (
    EQUATIONS,
    STUDY,
    CHECKPOINT,
    MODEL,
    CONTROLLER_ONNX,
    CONTROLLER_FMU,
    PLANT_FMU,
    PLANT_LOG,
    *RESULTS,
)
