"""What earlier releases offered, stored and answered, and the tests that hold today's code to it.

`samples/` has a file of every version of every format, and none is ever removed. Those in a folder
that is named after a commit were written by `record.py` under that commit. The figures that it
recorded are beside this file, in a folder of the same name.
"""

import json
from pathlib import Path

HERE = Path(__file__).parent
SAMPLES = HERE / "samples"
RELEASES = ("4997592", "d4e2b71")
LATEST = RELEASES[-1]


def recorded(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())
