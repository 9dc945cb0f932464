model Shaft "A line shaft: four motors, joined by elastic couplings, turn one machine"
  parameter Integer n = 4 "Number of motors";
  parameter Real J[n](each unit = "kg.m2") = {0.05, 0.08, 0.06, 0.10} "Inertia of a section";
  parameter Real stiffness(unit = "N.m/rad") = 400 "Of a coupling";
  parameter Real damping(unit = "N.m.s/rad") = 0.5 "Of a coupling";
  parameter Real friction(unit = "N.m.s/rad") = 0.02 "Of a section's bearings";
  parameter Real kt(unit = "N.m/A") = 1.2 "Torque constant";
  parameter Real lag(unit = "s") = 0.005 "Of a drive's current loop";
  parameter Real w_start(unit = "rad/s") = 100 "Speed at the start";
  input Real i_ref[n](each unit = "A") "Current that is asked of the drive";
  input Real load[n](each unit = "N.m") "Torque that the section's work takes";
  output Real w[n](each unit = "rad/s", each start = w_start, each fixed = true) "Speed";
  Real i[n](each unit = "A", each start = 0, each fixed = true) "Current";
  Real twist[n - 1](each unit = "rad", each start = 0, each fixed = true) "Twist of the coupling";
  Real torque[n - 1](each unit = "N.m") "Torque that the coupling passes on";
equation
  lag * der(i) = i_ref - i;
  der(twist) = w[1:n - 1] - w[2:n];
  torque = stiffness * twist + damping * der(twist);
  J .* der(w) = kt * i - friction * w - load + cat(1, {0}, torque) - cat(1, torque, {0});
end Shaft;
