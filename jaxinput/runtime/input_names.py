"""The names of the inputs that a log gives."""

GAP_NAME = "interarrival"
PATIENCE = "patience"
AFTER = "after_"
EXIT = "exit"
FIRST = "first"


def of_class(name: str, label: str) -> str:
    return f"{name}:{label}"
