"""Two nodes that can be made stable, unstable, dead or disturbed, in any units."""

MODEL = """
model Lags
  parameter Real pole[2] = {-1, -1};
  parameter Real gain[2] = {1, 1};
  parameter Real coupling = 0.2;
  parameter Real bias = 0;
  parameter Real wave = 0 "A load that the study knows nothing of";
  parameter Real frequency = 1;
  parameter Real drift = 0;
  input Real u[2];
  input Real d[2];
  output Real y[2](start = {0, 0}, fixed = {true, true});
  Real load;
  output Real power;
equation
  load = bias + wave * sin(frequency * time) + drift * time;
  power = u[1] * y[1] + u[2] * y[2];
  der(y[1]) = pole[1] * y[1] + coupling * (y[2] - y[1]) + gain[1] * u[1] - d[1] - load;
  der(y[2]) = pole[2] * y[2] + coupling * (y[1] - y[2]) + gain[2] * u[2] - d[2] - 0.5 * load;
end Lags;
"""


def lags_study(file, *, kp=5.0, ki=10.0, setpoint=1.0, limit=None, units=(1.0, 1.0), **keys):
    """`units` are how many of the controller's make one of the plant's outputs, and actions."""
    output, action = units
    controller = {"kind": "linear", "sample_time": 0.02, "setpoint": setpoint * output}
    controller |= {"kp": kp * action / output, "ki": ki * action / output}
    if kp == ki == 0:
        controller = {"kind": "none", "sample_time": 0.02, "setpoint": setpoint * output}
    stress = dict(keys.pop("stress", {}))
    stress["noise"] = stress.get("noise", 0.0) * output
    return {
        "format": 1,
        "plant": {
            "kind": "fmu",
            "file": str(file),
            "outputs": [{"name": "y[*]", "scale": output}],
            "inputs": [{"name": "u[*]", "scale": 1 / action}],
            "disturbances": keys.pop("disturbances", []),
            "parameters": {
                f"{name}[*]" if name in ("pole", "gain") else name: value
                for name, value in keys.items()
            },
        },
        "controller": controller | ({"limit": limit * action} if limit else {}),
        "validation": {"duration": 10.0, "stress": stress},
    }
