import pytest

from hbvdsl.engines.ode import run


@pytest.fixture(autouse=True)
def loose_tolerances_use_the_stability_limited_stepper(monkeypatch):
    """It is otherwise kept for large models, which are slow to test."""
    monkeypatch.setattr(run, "FEW_STATES", 0)
