import jax
import jax.numpy as jnp

from jaxinput.runtime import progress
from jaxinput.runtime.cores import map_on_cores


def test_chunks_come_back_in_order_and_in_the_callers_precision(float64):
    found = list(map_on_cores(lambda chunk: jax.device_put(float(chunk)), range(20)))
    assert found == list(range(20))
    assert all(value.dtype == jnp.float64 for value in found)


def test_only_long_work_on_a_terminal_shows_a_bar(capsys, monkeypatch):
    def shown():
        assert list(progress.with_progress("abc", 3, "Working")) == ["a", "b", "c"]
        printed = capsys.readouterr()
        assert printed.out == ""
        return "Working" in printed.err

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress.Console, "is_terminal", True)
    assert not shown()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    assert shown()
    monkeypatch.setattr(progress.Console, "is_terminal", False)
    assert not shown()
