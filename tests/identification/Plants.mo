package Plants "Built into FMUs, so that identification sees each as a black box"
  model Shaft "Four motors with current lags, joined by elastic couplings"
    parameter Real J[4] = {0.05, 0.08, 0.06, 0.10};
    parameter Real stiffness = 300;
    parameter Real damping = 0.3;
    parameter Real friction = 0.02;
    parameter Real lag = 0.008;
    parameter Real w_start = 100;
    input Real i_ref[4](each unit = "A");
    input Real load[4](each unit = "N.m");
    output Real w[4](each unit = "rad/s", each start = w_start, each fixed = true);
    Real i[4](each start = 0, each fixed = true);
    Real twist[3](each start = 0, each fixed = true);
    Real torque[3](each unit = "N.m");
  equation
    lag * der(i) = i_ref - i;
    der(twist) = w[1:3] - w[2:4];
    torque = stiffness * twist + damping * der(twist);
    J .* der(w) = 1.2 * i - friction * w - load + cat(1, {0}, torque) - cat(1, torque, {0});
  end Shaft;

  model Buses "Three DC buses whose loads draw constant power, and so collapse if left alone"
    parameter Real C[3] = {0.004, 0.006, 0.005};
    parameter Real P[3] = {4000, 6000, 3000};
    parameter Real R = 0.8;
    parameter Real L = 0.002;
    parameter Real lag = 0.001;
    parameter Real v_start = 380;
    input Real i_ref[3](each unit = "A");
    input Real load[3](each unit = "W");
    output Real v[3](each unit = "V", each start = v_start, each fixed = true);
    Real i[3](each start = 0, each fixed = true);
    Real line[2](each start = 0, each fixed = true);
  equation
    lag * der(i) = i_ref - i;
    L * der(line) = v[1:2] - v[2:3] - R * line;
    C .* der(v) = i - (P + load) ./ v + cat(1, {0}, line) - cat(1, line, {0});
    for k in 1:3 loop
      assert(v[k] > 40, "The voltage has collapsed");
    end for;
  end Buses;

  model Drum "A level that integrates, in micrometres, behind a slow valve in cubic metres a second"
    parameter Real area = 4;
    input Real feed;
    input Real steam;
    output Real level(start = 2e5, fixed = true);
    Real flow_in(start = 0, fixed = true);
  equation
    40 * der(flow_in) = feed - flow_in;
    area * der(level) = 1e6 * (flow_in - 0.002 - steam);
  end Drum;

  model Reactor "Its temperature runs away from the set point, and its feed cools at 150 s"
    input Real heat;
    input Real upset;
    output Real T(start = 345, fixed = true);
    Real jacket(start = 0, fixed = true);
  equation
    2 * der(jacket) = heat - jacket;
    der(T) = 0.8 * exp((T - 350) / 12) - 0.01 * (T - 290) + 0.01 * jacket + upset
      - (if time > 150 then 0.1 else 0);
  end Reactor;

  model Lag "y' = (gain u - y - d) / lag"
    parameter Real gain = 2;
    parameter Real lag = 0.5;
    input Real u;
    input Real load;
    output Real y(start = 0, fixed = true);
  equation
    lag * der(y) = gain * u - y - load;
  end Lag;

  model Mass "A position, which no PI loop holds"
    input Real force;
    input Real load;
    output Real x(start = 0, fixed = true);
    Real v(start = 0, fixed = true);
  equation
    der(x) = v;
    2 * der(v) = force - load + 3 * x;
  end Mass;
end Plants;
