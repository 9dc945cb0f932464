model Conveyor "Two driven drums, joined by an elastic belt"
  parameter Real J[2](each unit = "kg.m2") = {0.8, 1.2} "Inertia of each drum, with its load";
  parameter Real stiffness(unit = "N.m/rad") = 60;
  parameter Real damping(unit = "N.m.s/rad") = 1;
  parameter Real friction(unit = "N.m.s/rad") = 0.2;
  input Real torque[2](each unit = "N.m") "Of each motor";
  input Real load(unit = "N.m") "On the second drum";
  output Real speed[2](each unit = "rad/s", each start = 0, each fixed = true);
  Real twist(unit = "rad", start = 0, fixed = true);
  Real belt(unit = "N.m") "Torque that the belt carries";
  Real power(unit = "W") "Of both motors";
equation
  der(twist) = speed[1] - speed[2];
  belt = stiffness * twist + damping * (speed[1] - speed[2]);
  power = torque[1] * speed[1] + torque[2] * speed[2];
  J[1] * der(speed[1]) = torque[1] - belt - friction * speed[1];
  J[2] * der(speed[2]) = torque[2] + belt - load - friction * speed[2];
end Conveyor;
