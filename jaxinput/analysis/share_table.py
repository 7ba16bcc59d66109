"""The shares of an output's input uncertainty, however they were measured."""

from typing import NamedTuple

DEPENDENCE = "dependence"


class Shares(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]
    by_source: dict[str, float]


def no_shares() -> Shares:
    return Shares({}, {}, {})


def share_labels(names: tuple[str, ...]) -> list[str]:
    """The columns' names, and last one for the dependence that differs from them all."""
    dependence = DEPENDENCE
    while dependence in names:
        dependence += "_"
    return [*names, dependence]
