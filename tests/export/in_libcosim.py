"""Run an SSP package in libcosim, in a process of its own, since libcosim can crash.

Arguments: the package, a file for the results, and a JSON request: `steps`, the plant's `read`
variables, and optionally `set`, which is [step, {variable: value}].
"""

import json
import sys

import numpy as np
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimManipulator import CosimManipulator
from libcosimpy.CosimObserver import CosimObserver


def main(package, out, request):
    execution = CosimExecution.from_ssp_file(package)
    observer, manipulator = CosimObserver.create_last_value(), CosimManipulator.create_override()
    execution.add_observer(observer)
    execution.add_manipulator(manipulator)
    plant = execution.slave_index_from_instance_name("plant")
    references = {each.name.decode(): each.reference for each in execution.slave_variables(plant)}
    when, values = request.get("set", (None, {}))
    rows = []
    for step in range(request["steps"]):
        if step == when:
            manipulator.slave_real_values(
                plant, [references[n] for n in values], [*values.values()]
            )
        assert execution.step()
        rows.append(observer.last_real_values(plant, [references[n] for n in request["read"]]))
    np.save(out, rows)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))
