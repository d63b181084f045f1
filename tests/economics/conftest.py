import pytest

import hbvdsl

# Every total has a closed form, because the people die away exponentially.
DECAY = """
time 2000 to 2030 years
compartments A
param mu = 0.1 ~ Uniform(0.05, 0.15)
param price = 20 range 10 to 40
param effort = 0 range 0 to 1
param reach = 0 range 0 to 1
init A = 1000
let hazard = mu * (if time >= 2010 then 1 - effort / 2 else 1) * (if time >= 2010 then 1 - reach / 4 else 1)
flow death: A -> outside at hazard
event check at 2010, 2015 {}

output deaths = count(death)
output alive = people(A)
cost care = price * effort ^ 2 * person_time(A) + 8 * reach ^ 2 * person_time(A)
cost funerals = 3 * count(death)
cost checks = 2 * at_event(check, A)
cost start_up = 500 * effort
cost running = over_time(40)
benefit life_years = person_time(A)
benefit each = person_time(A) / at_start(A)
burden lost = count(death, 10)

economics { horizon 2010 to 2030; base 2008; discount costs 5%, health 2%; threshold 60 }
scenario usual {}
scenario push for level in 0.5, 1 { effort = level }
"""


@pytest.fixture(scope="package")
def decay_spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("decay") / "decay.hbv"
    path.write_text(DECAY)
    return path


@pytest.fixture(scope="package")
def decay(decay_spec):
    return hbvdsl.load(decay_spec)


@pytest.fixture(scope="session")
def exact():
    """The totals of `DECAY`, worked out by hand."""
    import numpy as np

    def totals(mu=0.1, price=20, effort=0, reach=0):
        hazard, start = mu * (1 - effort / 2) * (1 - reach / 4), 1000 * np.exp(-10 * mu)

        def lived(rate, first=start, hazard=hazard):
            force = hazard + np.log1p(rate)
            return first * (1 - np.exp(-20 * force)) / force / (1 + rate) ** 2

        costs = {
            "care": (price * effort**2 + 8 * reach**2) * lived(0.05),
            "funerals": 3 * hazard * lived(0.05),
            "checks": 2 * start * (1.05**-2 + np.exp(-5 * hazard) * 1.05**-7),
            "start_up": 500 * effort / 1.05**2,
            "running": lived(0.05, 40, 0),
        }
        return costs | {
            "total_cost": sum(costs.values()),
            "deaths": hazard * lived(0),
            "alive": start * np.exp(-20 * hazard),
            "life_years": lived(0.02),
            "each": lived(0.02) / start,
            "lost": 10 * hazard * lived(0.02),
        }

    return totals
