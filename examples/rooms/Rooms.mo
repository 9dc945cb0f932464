model Rooms "Four rooms in a row, each with a heat pump. Time is in s, heat in kW"
  parameter Integer n = 4;
  parameter Real capacity[n] = {900, 600, 750, 1200} "kJ/K";
  parameter Real loss[n] = {0.10, 0.06, 0.08, 0.14} "To the outside, in kW/K";
  parameter Real wall = 0.2 "Between neighbours, in kW/K";
  parameter Real outside = 10 "degC";
  parameter Real y_start[n] = {18, 18, 18, 18} "degC";
  input Real u[n] "Heating";
  input Real d[n] "Heat lost, as through an open window";
  output Real y[n](start = y_start, each fixed = true) "Temperatures";
protected
  Real through[n + 1] "Heat that passes each wall to the right";
equation
  through[1] = 0;
  through[n + 1] = 0;
  for i in 2:n loop
    through[i] = wall * (y[i - 1] - y[i]);
  end for;
  for i in 1:n loop
    capacity[i] * der(y[i]) =
      u[i] - d[i] - loss[i] * (y[i] - outside) + through[i] - through[i + 1];
  end for;
end Rooms;
