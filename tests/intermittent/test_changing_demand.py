"""Where demand is dying out or picking up, the target follows it."""

import numpy as np
import pytest

from jaxinput.intermittent import plan
from jaxinput.intermittent.histories import Histories

COSTS = {"holding": 1, "backlog": 9}


def test_targets_follow_recent_demand(key):
    items = {"dying": [3, 3, 0] * 12 + [0] * 24, "rising": [0] * 54 + [3] * 6}
    targets = {
        outlook: [item.target for item in plan(key, items, **COSTS, outlook=outlook).items]
        for outlook in ("next", "long-run")
    }
    assert targets == {"next": [0, 3], "long-run": [3, 0]}


@pytest.mark.parametrize("items", [1, 300])
def test_steady_items_are_seldom_discounted(items):
    values = 1.0 * (np.random.default_rng(0).random((300 // items, 60, items)) < 0.3)
    discounts = np.concatenate([Histories.of(each, "next").discount for each in values])
    assert (discounts < 1).mean() <= 0.02


def test_a_catalogue_foretells_changing_chances_better():
    generator = np.random.default_rng(0)
    chances = np.linspace(*generator.uniform(0, 0.7, (2, 500)), 51)
    values = 1.0 * (generator.random((50, 500)) < chances[:50])
    errors = [(Histories.of(values, o).chance - chances[50]) ** 2 for o in ("next", "long-run")]
    gain = errors[1] - errors[0]
    assert gain.mean() > 3 * gain.std() / 500**0.5
