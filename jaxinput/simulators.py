"""Built-in systems to simulate. Any function ``simulate(key, inputs)`` will do as well."""

from jaxinput.simulation.ato import AssembleToOrder
from jaxinput.simulation.base import ScanSimulator
from jaxinput.simulation.formula import Formula
from jaxinput.simulation.inventory import Inventory
from jaxinput.simulation.network.network import Network
from jaxinput.simulation.queue import Queue

__all__ = ["AssembleToOrder", "Formula", "Inventory", "Network", "Queue", "ScanSimulator"]
