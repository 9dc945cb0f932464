package NeuralPI "Networked plants for structured neural PI control"
  constant Real pi = 3.141592653589793;

  function outflow "What leaves each node, given what each line carries from its first end"
    input Integer n "Number of nodes";
    input Integer lines[:, 2] "The nodes at the ends of each line";
    input Real carried[size(lines, 1)];
    output Real net[n];
  algorithm
    net := zeros(n);
    for l in 1:size(lines, 1) loop
      net[lines[l, 1]] := net[lines[l, 1]] + carried[l];
      net[lines[l, 2]] := net[lines[l, 2]] - carried[l];
    end for;
  end outflow;

  partial model Actuated "Nodes that each take an action, at once or through a lag"
    parameter Integer n(min = 1) = 2 "Number of nodes";
    parameter Real actuator_lag[n](each unit = "s", each min = 0) = zeros(n)
      "Time constant between an action and its effect; zero for none";
    input Real u[n] "Control action";
    input Real d[n] "Disturbance, which acts against the action";
  protected
    Real action[n](each start = 0) "The action after its lag";
  equation
    for i in 1:n loop
      if actuator_lag[i] > 0 then
        actuator_lag[i] * der(action[i]) = u[i] - action[i];
      else
        action[i] = u[i];
      end if;
    end for;
  end Actuated;

  partial model Machines "Synchronous machines joined by lossless lines, starting at rest"
    extends Actuated(u(each unit = "pu"), d(each unit = "pu"));
    parameter Integer m(min = 0) = 1 "Number of lines";
    parameter Integer lines[m, 2] = {{1, 2}} "The machines at the ends of each line";
    parameter Real frequency(unit = "Hz", min = 0) = 60 "Nominal frequency";
    parameter Real inertia[n](each unit = "pu.s/Hz", each min = 0) = ones(n)
      "2H over the nominal frequency";
    parameter Real damping[n](each unit = "pu/Hz", each min = 0) = fill(0.3, n) "Damping";
    parameter Real b[m](each unit = "pu") = ones(m)
      "The most that the line can carry; zero takes it out";
    parameter Real angle[n](each unit = "rad") = zeros(n) "Rotor angle at the start";
    parameter Real y_start[n](each unit = "Hz") = fill(frequency, n) "Frequency at the start";
    parameter Real Pm[n](each unit = "pu", each fixed = false)
      "The mechanical power that balances the lines at the start";
    output Real y[n](each unit = "Hz", start = y_start, each fixed = true) "Frequency";
    output Real eta[m](each unit = "rad") "Angle difference across the line";
    Real theta[n](each unit = "rad", start = angle, each fixed = true) "Rotor angle";
  protected
    Real mechanical[n](each unit = "pu") "Power of the turbine";
    Real electrical[n](each unit = "pu") "Power into the lines";
    Real carried[m](each unit = "pu") "Power along the line";
    Real s[n] = sin(theta);
    Real c[n] = cos(theta);
  initial equation
    Pm = electrical;
  equation
    for l in 1:m loop
      eta[l] = theta[lines[l, 1]] - theta[lines[l, 2]];
      // This is b sin(eta), at the cost of a sine for each machine instead of each line.
      carried[l] = b[l] * (s[lines[l, 1]] * c[lines[l, 2]] - c[lines[l, 1]] * s[lines[l, 2]]);
    end for;
    electrical = outflow(n, lines, carried);
    for i in 1:n loop
      inertia[i] * der(y[i]) =
        mechanical[i] + action[i] - d[i] - damping[i] * (y[i] - frequency) - electrical[i];
      der(theta[i]) = 2 * pi * (y[i] - frequency);
    end for;
  end Machines;

  model Grid "The swing equations, with constant mechanical power"
    extends Machines;
  equation
    mechanical = Pm;
  end Grid;

  model DetailedGrid "The swing equations, with a governor and a reheat turbine on each machine"
    extends Machines(actuator_lag = fill(0.05, n));
    parameter Real governor_gain[n](each unit = "pu/Hz", each min = 0) = fill(2, n)
      "Rating over droop, over the nominal frequency";
    parameter Real governor_lag(unit = "s", min = 0) = 0.2 "Time constant of the valve";
    parameter Real turbine_lag(unit = "s", min = 0) = 7 "Time constant of the reheater";
    parameter Real turbine_fast_share(unit = "1", min = 0, max = 1) = 0.3
      "The share of the turbine's power that follows the valve at once";
    Real valve[n](each unit = "pu", each start = 0, each fixed = true)
      "Valve opening, from that at rest";
    Real reheat[n](each unit = "pu", each start = 0, each fixed = true)
      "Steam flow behind the reheater, from that at rest";
  equation
    for i in 1:n loop
      governor_lag * der(valve[i]) = governor_gain[i] * (frequency - y[i]) - valve[i];
      turbine_lag * der(reheat[i]) = valve[i] - reheat[i];
      mechanical[i] = Pm[i] + turbine_fast_share * valve[i] + (1 - turbine_fast_share) * reheat[i];
    end for;
  end DetailedGrid;

  partial model Vehicles "Vehicles in a line, each tending to a speed of its own"
    extends Actuated(u(each unit = "m/s"), d(each unit = "m/s"));
    parameter Real kappa[n](each unit = "1/s", each min = 0) = ones(n)
      "How quickly the vehicle adapts its speed";
    parameter Real rho[n](each unit = "1", each min = 0) = ones(n)
      "The action that shifts the speed by 1 m/s";
    parameter Real preferred_speed[n](each unit = "m/s") = fill(5, n) "Speed with no action";
    parameter Real gap(unit = "m") = 2 "Every gap at the start";
    parameter Real y_start[n](each unit = "m/s") = preferred_speed "Speed at the start";
    output Real y[n](each unit = "m/s", start = y_start, each fixed = true) "Speed";
    output Real eta[n - 1](each unit = "m", each start = gap, each fixed = true)
      "Gap behind the vehicle";
  protected
    Real demand[n](each unit = "m/s2") "The acceleration that the vehicle asks of its engine";
    Real push[n](each unit = "m/s2") "The acceleration from the disturbance";
  equation
    for i in 1:n loop
      demand[i] = kappa[i] * (preferred_speed[i] - y[i] + action[i] / rho[i]);
      push[i] = -kappa[i] * d[i] / rho[i];
    end for;
    for l in 1:n - 1 loop
      der(eta[l]) = y[l] - y[l + 1];
    end for;
  end Vehicles;

  model Platoon "Vehicles whose engines answer at once"
    extends Vehicles;
  equation
    der(y) = demand + push;
  end Platoon;

  model DetailedPlatoon "Vehicles with engine lag and air drag"
    extends Vehicles;
    parameter Real engine_lag(unit = "s", min = 0) = 0.2 "Time constant of the engine";
    parameter Real drag(unit = "1/m", min = 0) = 4e-4 "Deceleration by drag, over speed squared";
    Real thrust[n](each unit = "m/s2", each start = 0, each fixed = true)
      "The engine's acceleration, beyond what offsets drag at the preferred speed";
  equation
    for i in 1:n loop
      engine_lag * der(thrust[i]) = demand[i] - thrust[i];
      der(y[i]) = thrust[i] + push[i]
        - drag * (y[i] * abs(y[i]) - preferred_speed[i] * abs(preferred_speed[i]));
    end for;
  end DetailedPlatoon;
end NeuralPI;
