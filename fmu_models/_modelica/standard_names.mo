package Modelica "The few names of the standard library that a small model tends to use"
  package Constants
    constant Real pi = 3.141592653589793;
    constant Real e = 2.718281828459045;
    constant Real g_n = 9.80665;
  end Constants;

  package Blocks
    package Interfaces
      connector RealInput = input Real;
      connector RealOutput = output Real;
    end Interfaces;
  end Blocks;

  package Units
    package SI
      type Time = Real(unit = "s");
      type Frequency = Real(unit = "Hz");
      type Angle = Real(unit = "rad");
      type AngularVelocity = Real(unit = "rad/s");
      type AngularFrequency = Real(unit = "rad/s");
      type AngularAcceleration = Real(unit = "rad/s2");
      type Length = Real(unit = "m");
      type Position = Real(unit = "m");
      type Distance = Real(unit = "m");
      type Height = Real(unit = "m");
      type Area = Real(unit = "m2");
      type Volume = Real(unit = "m3");
      type Velocity = Real(unit = "m/s");
      type Acceleration = Real(unit = "m/s2");
      type Mass = Real(unit = "kg");
      type Density = Real(unit = "kg/m3");
      type Inertia = Real(unit = "kg.m2");
      type MomentOfInertia = Real(unit = "kg.m2");
      type Force = Real(unit = "N");
      type Torque = Real(unit = "N.m");
      type Pressure = Real(unit = "Pa");
      type Energy = Real(unit = "J");
      type Power = Real(unit = "W");
      type ActivePower = Real(unit = "W");
      type Voltage = Real(unit = "V");
      type Current = Real(unit = "A");
      type Resistance = Real(unit = "Ohm");
      type Capacitance = Real(unit = "F");
      type Inductance = Real(unit = "H");
      type Temperature = Real(unit = "K", start = 288.15, nominal = 300);
      type TemperatureDifference = Real(unit = "K");
      type HeatFlowRate = Real(unit = "W");
      type HeatCapacity = Real(unit = "J/K");
      type ThermalConductance = Real(unit = "W/K");
      type MassFlowRate = Real(unit = "kg/s");
      type VolumeFlowRate = Real(unit = "m3/s");
      type TranslationalSpringConstant = Real(unit = "N/m");
      type TranslationalDampingConstant = Real(unit = "N.s/m");
      type RotationalSpringConstant = Real(unit = "N.m/rad");
      type RotationalDampingConstant = Real(unit = "N.m.s/rad");
      type PerUnit = Real(unit = "1");
    end SI;
  end Units;

  package SIunits = Modelica.Units.SI;
end Modelica;
