"""Print what a simulation found."""

from typing import TYPE_CHECKING, Any

from jaxinput.cli.more_data import MoreDataFlags
from jaxinput.cli.printing import print_json, print_text
from jaxinput.runtime.text import as_text

if TYPE_CHECKING:
    from jaxinput.analysis.decisions.comparison import Comparison
    from jaxinput.analysis.result import Result

_NO_QUESTIONS = MoreDataFlags()
_SIZES = ("level", "method", "quantile", "draws", "replications", "runs", "horizon", "duration")
_FIGURES = (
    "estimate",
    "interval",
    "rough_ends",
    "plug_in_interval",
    "failed",
    "input_variance",
    "noise_variance",
    "replay",
    "rests_on",
)


def print_result(result: "Result", asked: MoreDataFlags, json: bool) -> None:
    from jaxinput.analysis.result import description

    if json:
        print_json(result_content(result, asked), result.notes)
        return
    answers = [said for name in result for said in asked.sentences(name, result[name])]
    print_text(f"{description(result)}\n\n{as_text(answers)}".rstrip(), result.notes)


def print_comparison(comparison: "Comparison", json: bool) -> None:
    """The JSON is that of the best design, with the comparison added."""
    from jaxinput.analysis.decisions.comparison import comparison_blocks

    if not json:
        print_text(as_text(comparison_blocks(comparison)), comparison.notes)
        return
    keys = ("output", "goal", "best", "probability_best", "contenders")
    content = {key: getattr(comparison, key) for key in keys}
    content["designs"] = {
        design: {name: {key: getattr(result[name], key) for key in _FIGURES} for name in result}
        for design, result in comparison.designs.items()
    }
    content["overload"] = {name: result.overload for name, result in comparison.designs.items()}
    content["differences"] = [
        {"designs": pair, **difference._asdict()}
        for pair, difference in comparison.differences.items()
    ]
    best = result_content(comparison.designs[comparison.best])
    print_json({**best, "comparison": content}, comparison.notes)


def result_content(result: "Result", asked: MoreDataFlags = _NO_QUESTIONS) -> dict[str, Any]:
    from jaxinput.analysis.result import MULTIPLES, is_for_the_truth

    multiples = MULTIPLES if is_for_the_truth(result) else ()
    outputs = {
        name: {
            **{key: getattr(output, key) for key in (*_FIGURES, "shares", "share_errors")},
            "expected_widths": {str(times): output.expected_width(times) for times in multiples},
            **asked.answers(output),
        }
        for name, output in result.items()
    }
    return {
        **{key: getattr(result, key) for key in _SIZES},
        "outputs": outputs,
        "overload": result.overload,
        "failures": [failure._asdict() for failure in result.failures],
    }
