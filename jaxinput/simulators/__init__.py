"""Built-in systems to simulate. Any function ``simulate(key, inputs)`` will do as well."""

from jaxinput.simulators.ato import AssembleToOrder
from jaxinput.simulators.driver import ScanSimulator
from jaxinput.simulators.formula import Formula
from jaxinput.simulators.inventory import Inventory
from jaxinput.simulators.network.network import Network
from jaxinput.simulators.queue import Queue

__all__ = ["AssembleToOrder", "Formula", "Inventory", "Network", "Queue", "ScanSimulator"]
