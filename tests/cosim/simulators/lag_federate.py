"""A plant for the tests, in a process of its own: two vehicles that move by a forward Euler step.

Its arguments are the broker, and settings such as `dies_at=5` that make it misbehave.
"""

import os
import sys

import helics

broker, *settings = sys.argv[1:]
options = dict(setting.split("=") for setting in settings)
host, port = broker.split(":")
info = helics.helicsCreateFederateInfo()
helics.helicsFederateInfoSetCoreTypeFromString(info, options.get("core", "zmq"))
helics.helicsFederateInfoSetCoreInitString(
    info, f"--broker_address={host} --brokerport={port} --local_interface=127.0.0.1"
)
helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
federate = helics.helicsCreateValueFederate("plant", info)
publish, subscribe = federate.register_global_publication, federate.register_subscription
outputs = [publish(f"y[{i}]", "double", options.get("y_unit", "")) for i in (1, 2)]
gap = publish("eta[1]", "double", "m")
inputs = [subscribe(f"u[{i}]", options.get("u_unit", "")) for i in (1, 2)]
loads = [subscribe(f"d[{i}]") for i in (1, 2) if "loaded" in options]
starts = [subscribe(f"y0[{i}]") for i in (1, 2)]

federate.enter_executing_mode()
y, eta = [start.double if start.is_updated() else 1.0 for start in starts], 2.0
for sample in range(int(options.get("samples", 20)) + 1):
    if sample == int(options.get("dies_at", -1)):
        print("the solver gave up", flush=True)
        os._exit(7)
    if sample:
        federate.request_time(0.1 * sample)
        eta += 0.1 * (y[0] - y[1])
        y = [value + 0.1 * (u.double - value) for value, u in zip(y, inputs, strict=True)]
        if "loaded" in options:
            y = [value - 0.1 * d.double for value, d in zip(y, loads, strict=True)]
    if sample % int(options.get("every", 1)) == 0 and sample >= int(options.get("first", 0)):
        for publication, value in zip([*outputs, gap], [*y, eta], strict=True):
            publication.publish(value)
federate.disconnect()
