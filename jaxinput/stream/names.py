"""The names of the inputs that a log gives."""

GAP_NAME, PATIENCE = "interarrival", "patience"
AFTER, EXIT, FIRST = "after_", "exit", "first"


def of_class(name: str, label: str) -> str:
    return f"{name}:{label}"
