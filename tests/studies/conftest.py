import jax
import pytest

import jaxinput as ji
from jaxinput.cli.study import read_study
from tests.released import SAMPLES


@pytest.fixture(scope="session")
def study_file():
    """The mean of a normal input, from 40 rows."""
    return SAMPLES / "study-v1.toml"


@pytest.fixture(scope="session")
def study(study_file):
    return read_study(study_file)


@pytest.fixture(scope="session")
def whole(study):
    return ji.studies.run(jax.random.key(0), study)
