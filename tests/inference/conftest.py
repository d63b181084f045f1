import textwrap

import pytest

import hbvdsl


@pytest.fixture(scope="session")
def outbreak(specs):
    return hbvdsl.load(specs / "examples" / "outbreak.hbv")


@pytest.fixture
def toy(write):
    """A model whose outputs are formulas of its parameters, so that posteriors have closed forms."""

    def load(body, data):
        write(data, "data.csv")
        frame = "model toy\ntime 0 to 1 years\ncompartments A\ninit A = 1\n"
        return hbvdsl.load(write(frame + textwrap.dedent(body)))

    return load
