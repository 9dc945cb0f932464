"""An FMI 2 co-simulation FMU as a HELICS federate: a pattern for a plant of your own.

    python fmu_federate.py FILE.fmu HOST:PORT STEP DURATION

Every input of the FMU is subscribed to, and every output published, under its own name.
"""

import sys
import tempfile

import fmpy
import helics


def join(broker):
    host, port = broker.split(":")
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreInitString(
        info, f"--broker_address={host} --brokerport={port} --local_interface=127.0.0.1"
    )
    # Wake at the times that are asked for, not whenever an input changes.
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    return helics.helicsCreateValueFederate("plant", info)


def serve(fmu, variables, federate, step, duration):
    inputs = {
        variable.valueReference: federate.register_subscription(variable.name)
        for variable in variables
        if variable.causality == "input"
    }
    outputs = {
        variable.valueReference: federate.register_global_publication(variable.name, "double")
        for variable in variables
        if variable.causality == "output"
    }

    def publish():
        for publication, value in zip(outputs.values(), fmu.getReal(list(outputs)), strict=True):
            publication.publish(value)

    federate.enter_executing_mode()
    publish()
    for sample in range(round(duration / step)):
        # The grant of a step's end brings the action that was decided at its start.
        federate.request_time((sample + 1) * step)
        for reference, source in inputs.items():
            if source.is_updated():
                fmu.setReal([reference], [source.double])
        fmu.doStep(sample * step, step)
        publish()
    federate.disconnect()


def main(file, broker, step, duration):
    with tempfile.TemporaryDirectory() as folder:
        description = fmpy.read_model_description(fmpy.extract(file, folder))
        fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
        fmu.setupExperiment()
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        serve(fmu, description.modelVariables, join(broker), float(step), float(duration))
        fmu.terminate()
        fmu.freeInstance()


if __name__ == "__main__":
    main(*sys.argv[1:])
