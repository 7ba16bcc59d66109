"""``jaxinput sample``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxinput.cli.options import Json, Seed
from jaxinput.cli.printing import print_json, print_text
from jaxinput.errors import InputError
from jaxinput.runtime.text import counted


def sample(
    model: Annotated[
        Path,
        Argument(metavar="MODEL.jxi|SPEC.toml", help="A file saved by fit, or a specification."),
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="OUT.csv", help="A .csv, .tsv, .xlsx or .parquet file."),
    ],
    rows: Annotated[
        str | None,
        Option(
            "--rows", "-n", metavar="ROWS|TIME", help="How many or, for a log, a time such as 5d."
        ),
    ] = None,
    draws: Annotated[
        int | None,
        Option(min=1, help="Write the rows for each of this many posterior draws, numbered."),
    ] = None,
    timestamps: Annotated[bool, Option("--timestamps", help="Add each arrival's time.")] = False,
    rates: Annotated[
        bool, Option("--rates", help="Write hourly arrival rates, in place of rows.")
    ] = False,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Write rows of inputs drawn from a model."""
    from jaxinput.cli.sources import load_file, seed_key
    from jaxinput.storage.arrival_tables import rate_block
    from jaxinput.storage.sample_files import Block, write_blocks
    from jaxinput.storage.samples import sampled_blocks

    if (rows is None) != rates or (rates and timestamps):
        raise InputError("Give the number of --rows, or else --rates alone.")
    source = load_file(model)
    key = seed_key(seed)
    count = 0
    if rows is None:
        layout, *blocks = rate_block(key, source, draws)
    else:
        layout, blocks = sampled_blocks(key, source, rows, draws, timestamps)

    def counting(block: Block) -> Block:
        nonlocal count
        count += len(block[0])
        return block

    notes = (*source.notes, *write_blocks(output, layout, map(counting, blocks)))
    if json:
        written = {"rows": count, "columns": layout.names}
        print_json({**written, "draws": draws, "output": str(output)}, notes)
    else:
        said = counted(count // (draws or 1), "row")
        said = f"about {said}" if count != layout.rows and draws else said
        each = "" if draws is None else f" for each of {counted(draws, 'posterior draw')}"
        print_text(f"Wrote {said}{each} to {output}.", notes)
