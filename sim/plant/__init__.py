"""The physics of a simulated site, written apart from the model that policies plan with so that it can disagree."""

from sim.plant.battery import BatterySpec, BatteryUnit, Command
from sim.plant.meter import Meter
from sim.plant.plant import Plant
from sim.plant.pv import PvArray
from sim.plant.signal import Signal
from sim.plant.truth import Breach, Truth

__all__ = ["BatterySpec", "BatteryUnit", "Breach", "Command", "Meter", "Plant", "PvArray", "Signal", "Truth"]
