"""Read the study files and study folders of earlier releases."""

from collections.abc import Mapping
from typing import Any

from jaxinput.errors import check_count

FORMER_STUDIES: dict[str, dict[str, Any]] = {
    "calibration": {
        "draws": 400,
        "without": ("late", "s-S-stock", "bootstrap", "populations"),
    },
    "few-runs": {
        "regressions": {
            "regression": (50, 100, 200, 1000),
            "metamodel": (200,),
            "sequential": (3000,),
        }
    },
    "intermittent": {"statistics": ("likelihood",)},
    "xie-sun-li": {"methods": ("full matrix", "one factor", "one factor, default prior")},
}
"""The arguments that define a built-in study as it once was, so that its folders can go on."""

RESPELT = [
    ("kind", "Blocks", "Clustered"),
    ("threshold", [[], [0.0]], None),
    ("threshold", 0, None),
    ("servers", 1, None),
    ("settings", None, list(FORMER_STUDIES["intermittent"]["statistics"])),
    ("settings", None, list(FORMER_STUDIES["xie-sun-li"]["methods"])),
]
"""Parts of a folder's description that mean the same: as they were stored, and as they are now."""

ADDED_PARTS = {"definitions"}
"""The parts that an earlier folder's description may lack."""


def upgraded_method(method: Mapping[str, Any]) -> dict[str, Any]:
    """A method's settings, with a withdrawn interval as the regression that its name led to."""
    if method.get("interval") not in ("metamodel", "sequential"):
        return dict(method)
    replications = check_count("replications", method.get("replications") or 2, minimum=2)
    if method["interval"] == "metamodel":
        runs = 100 * replications
    else:
        runs = check_count("draws", method.get("draws", 1000), minimum=2) * max(replications, 3)
    budget = method.get("budget") or max(runs, 20)
    return {**method, "interval": "regression", "replications": None, "budget": budget}


def upgraded_part(part: dict[str, Any]) -> dict[str, Any]:
    """One JSON object of a folder's description, as it would be written now."""
    match part:
        case {"kind": "Method"}:
            return upgraded_method(part)
        # With a lead time the default stock has changed, so such a study is another one.
        case {"kind": "Inventory", "lead_time": int(periods), "base_stock": stock} if (
            stock is not None or not periods
        ):
            unset = ("reorder_point", "order_quantity", "order_cost", "case_size", "shelf_life")
            return part | dict.fromkeys(unset) | {"lead_time": [[periods], []]}
        case {"kind": "BySeason" | "ByClassAndClock"}:
            return part | {"kind": "Conditional"}
        case {"kind": "CopulaOrRows", "copula": copula, "rows": rows, "picks_rows": chosen}:
            return {"kind": "ChosenCandidate", "candidates": [copula, rows], "chosen": chosen}
        case {"kind": "Seasonal", "calendar": calendar}:
            return part | {"index": {"calendar": calendar}}
        case {"kind": "ByClassOrHour", "periods": periods}:
            return part | {"kind": "ConditionalMarginal", "index": {"periods": periods}}
    return part
