import pytest

import hbvdsl
from hbvdsl.ir.windows import Window
from hbvdsl.model.simulation import quantity


@pytest.fixture
def load(write):
    return lambda text, engine=None, **options: hbvdsl.load(write(text), engine=engine, **options)


@pytest.fixture(scope="session")
def read():
    """The values and errors of windows, each given as a name, a start, an end and any other fields."""

    def values(model, *rows, seed=0):
        windows = [Window(quantity(model.program, name), *rest) for name, *rest in rows]
        readings = model.evaluator(windows).read(model.draws().thetas, seed)
        readings.raise_if_all_failed()
        return readings.values[0], None if readings.errors is None else readings.errors[0]

    return values
