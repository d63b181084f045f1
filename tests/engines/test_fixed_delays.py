"""Fixed stays and delay equations, against closed forms and against SciPy by the method of steps."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import hbvdsl
from hbvdsl.analysis.program import analyse
from hbvdsl.diagnostics import HbvError


def by_steps(slopes, start, stops, switch=None):
    """`slopes(t, y, then, middle of the piece, since)`, where `then(t)` is the state at an earlier time.

    `since` is when `switch(y)` passed 0, and `stops(since)` are where the slopes jump, at most a lag apart.
    """
    pieces, time, y, since = [], 0.0, np.array(start, float), math.inf

    def then(t):
        return next((piece(t) for piece in pieces if t <= piece.t_max), y)

    def event(t, y):
        return switch(y) if switch and since == math.inf else -1

    event.terminal = True
    while later := [stop for stop in stops(since) if time + 1e-9 < stop < math.inf]:
        middle = (time + min(later)) / 2
        found = solve_ivp(
            lambda t, y, middle=middle, since=since: slopes(t, y, then, middle, since),
            (time, min(later)), y, "DOP853", rtol=1e-11, atol=1e-12, dense_output=True, events=event,
        )  # fmt: skip
        pieces.append(found.sol)
        time, y, since = found.t[-1], found.y[:, -1], found.t[-1] if found.status else since
    return then


def check_gradient(model, output, time, exact, step=1e-4, rel=2e-5):
    at = {name: each.value for name, each in model.program.parameters.items()}
    value, slopes = jax.jit(jax.value_and_grad(lambda x: model.read(output, [time], x)[0]))(at)
    assert float(value) == pytest.approx(exact(**at), rel=2e-6)
    for name, x in at.items():
        up, down = (exact(**at | {name: x * (1 + sign * step)}) for sign in (1, -1))
        assert float(slopes[name]) == pytest.approx((up - down) / (2 * step * x), rel=rel), name
    return at, slopes


HUTCHINSON = """
    time 0 to 20 days
    compartments N
    param r = 0.9; param lag = 2; param early = 30; param first = 10
    init N = first
    flow birth: outside -> N total r * N
    flow death: N -> outside at r * delayed(N, lag, before = early * exp(time / 5 days)) / 100
    output size = N
"""


def test_the_delayed_logistic_and_its_gradient_in_both_modes(write):
    def exact(r, lag, early, first):
        def slopes(t, y, then, middle, _):
            return r * y * (1 - (then(t - lag) if middle > lag else early * math.exp((t - lag) / 5)) / 100)

        return by_steps(slopes, [first], lambda _: lag * np.arange(1, 11))(19)[0]

    model = hbvdsl.load(write(HUTCHINSON))
    at, slopes = check_gradient(model, "size", 19, exact)
    forwards = jax.jit(jax.jacfwd(lambda lag: model.read("size", [19], at | {"lag": lag})[0]))(2.0)
    assert float(forwards) == pytest.approx(float(slopes["lag"]), rel=1e-9)


LOCKDOWN = """
    time 0 to 60 days
    compartments S, E, I, R
    param beta = 0.6; param latent = 5; param alarm = 300; param effect = 0.4; param seed = 10; param mu = 0.02
    init S = 10000; init E = seed
    {lockdown}
    flow infection: S -> E at (if lockdown then effect else 1) * beta * I / 10000
    flow onset: E -> I after latent
    flow death: E -> outside at mu
    flow recovery: I -> R at 0.2
    output score = count(onset) + people(E)
"""


@pytest.mark.parametrize("lockdown", ["event lockdown once when R > alarm", "let lockdown = R > alarm"])
def test_a_fixed_latent_period_with_deaths_and_a_lockdown_that_the_state_sets_off(write, lockdown):
    def exact(beta, latent, alarm, effect, seed, mu):
        alive = math.exp(-mu * latent)

        def slopes(t, y, then, middle, since):
            def infections(t, y, middle):
                first = seed * alive * math.exp(-0.2 * (t - latent)) * (middle > latent)
                return (effect if middle > since else 1) * beta * y[0] * (y[2] + first) / 10000, first

            new, first = infections(t, y, middle)
            onset = alive * infections(t - latent, then(t - latent), middle - latent)[0] * (middle > latent)
            return [-new, new - onset - mu * y[1], onset - 0.2 * y[2], 0.2 * (y[2] + first), onset]

        def stops(since):
            return [*(latent * np.arange(1, 14)), *(since + latent * np.arange(1, 8))]

        y = by_steps(slopes, [10000, 0, 0, 0, 0], stops, lambda y: y[3] - alarm)(58)
        return y[4] + seed * alive + y[1]

    check_gradient(hbvdsl.load(write(LOCKDOWN.format(lockdown=lockdown))), "score", 58, exact)


CONVEYOR = """
    time 0 to 30 days
    axis group = a, b
    compartments E, I, R, D by group
    param short = 4; param stay = 3; param mu = 0.05; param arrival = 8; param culled = 0.3; param close = 12
    let latent by group = [short, 6.5]
    init E = 100 each
    flow entry: outside -> E total (if time < close then 10 else 2) each
    flow onset: E -> I after latent
    flow death: E -> outside at mu
    flow outcome { I -> R after stay fraction 0.9; I -> D after stay fraction 0.1 }
    event ship at arrival { move outside -> E total 50 each }
    event cull at 10 { move E -> outside fraction culled }
    event halve at 11 { scale I by 0.5 }
    cohort first from 0 { take E }
    output onsets = count(onset)
    output waiting = people(E)
    output dead = D
"""


def onsets(time, length, mu=0.05, arrival=8, culled=0.3, close=12, weight=lambda onset: 1, only_first=False):
    def share(entry):
        survives = math.exp(-mu * length) * (1 - culled * (entry < 10 < entry + length))
        return survives * weight(entry + length) * (entry + length <= time)

    if only_first or time < length:
        return 100 * share(0)
    corners = [10 - length, 10, close, *(each - length - gap for each in (11, time) for gap in (0, 3))]
    edges = sorted({0, time - length, *(each for each in corners if 0 < each < time - length)})
    parts = (
        quad(lambda t: (10 if t < close else 2) * share(t), a, b)[0] for a, b in itertools.pairwise(edges)
    )
    return 100 * share(0) + 50 * share(arrival) + sum(parts)


def test_stays_in_a_row_by_stratum_with_arrivals_culls_and_a_cohort(write):
    model = hbvdsl.load(write(CONVEYOR))
    times = [3.9, 4, 7, 12, 13.5, 17, 30]
    found = model.simulate(times=times, by=["group"]).isel(draw=0)
    for group, length in (("a", 4), ("b", 6.5)):
        own = found.sel(group=group)
        np.testing.assert_allclose(own["onsets"], [onsets(t, length) for t in times], rtol=1e-6, atol=1e-9)
        dead = [onsets(t - 3, length, weight=lambda t: 0.05 if 8 < t <= 11 else 0.1) for t in times]
        np.testing.assert_allclose(own["dead"], dead, rtol=1e-6, atol=1e-9)
        assert float(own["waiting"][-1]) == pytest.approx(2 * (1 - math.exp(-0.05 * length)) / 0.05, rel=1e-6)
    followed = model.simulate(times=[5, 7], cohort="first").isel(draw=0)
    np.testing.assert_allclose(followed["onsets"], np.cumsum(100 * np.exp([-0.2, -0.325])), rtol=1e-6)
    np.testing.assert_allclose(followed["waiting"], [100 * math.exp(-0.25), 0], rtol=1e-6, atol=1e-7)


def test_the_gradient_follows_each_jump_to_its_echo(write):
    def exact(short, stay, mu, arrival, culled, close):
        def weight(onset):
            return 0.05 if onset < 11 < onset + stay else 0.1

        return sum(onsets(25 - stay, each, mu, arrival, culled, close, weight) for each in (short, 6.5))

    model = hbvdsl.load(write(CONVEYOR.replace("short = 4", "short = 4.2")))
    at = {name: each.value for name, each in model.program.parameters.items()}
    value, slopes = jax.jit(jax.value_and_grad(lambda x: model.read("dead", [25], x)[0]))(at)
    assert float(value) == pytest.approx(exact(**at), rel=1e-6)
    for name, x in at.items():
        difference = (exact(**at | {name: x + 1e-2}) - exact(**at | {name: x - 1e-2})) / 2e-2
        assert float(slopes[name]) == pytest.approx(difference, rel=1e-3, abs=1e-6), name


FADING = """
    time 0 to 30 days
    axis group = a, b
    compartments A, B by group
    compartments X
    param lag = 3
    let size by group = [1, 2]
    init A = 100 * size
    flow fall: A -> B at 0.1
"""


def left(time):
    return 100 * np.exp(-0.1 * np.maximum(time, 0))


def lived(time, lag):
    return 100 * np.minimum(time, lag) + 10 * (100 - left(time - lag))


def test_past_values_in_flows_events_outputs_and_scenarios(write):
    more = """
        let lags by group = [2, 4]
        flow echo: outside -> X total sum(delayed(A, lags))
        event alarm when delayed(people(B), 1 week) > 150
        output moved = delayed(A, 3 days)
        output recalled = delayed(people(A), lag)
        output stated = delayed(people(A), 3 days, before = 7)
        output summed = over_time(recalled)
        output alarmed = over_time(alarm)
        scenario prompt { lag = 0 }
    """
    model, times = hbvdsl.load(write(FADING + more)), np.array([1, 3, 20])
    found = model.simulate(times=times, by=["group"]).isel(draw=0).sel(group="b")
    wanted = {
        "X": lived(times, 2) + 2 * lived(times, 4),
        "moved": 2 * left(times - 3),
        "recalled": 2 * left(times - 3),
        "stated": [7, 200, 2 * left(17)],
        "summed": 3 * lived(times, 3),
        "alarmed": [0, 0, 13 - 10 * math.log(2)],
    }
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, err_msg=name)
    prompt = model.simulate(times=times, params={"lag": 0}, by=["group"]).isel(draw=0).sel(group="b")
    np.testing.assert_allclose(prompt["summed"], 3 * lived(times, 0), rtol=1e-6)


def test_compare_keeps_the_history_from_before_its_horizon(write):
    more = """
        flow recover: B -> X after lag
        cost held = people(X)
        benefit well = person_time(A)
        economics { horizon 20 to 30 }
        scenario usual { }
        scenario slow { lag = 12 }
    """
    found = hbvdsl.compare(hbvdsl.load(write(FADING + more))).totals["held"].values.ravel()
    np.testing.assert_allclose(found, [3 * (100 - left(30 - lag)) for lag in (3, 12)], rtol=1e-6)


def test_r0_and_the_final_size_with_fixed_stays(write):
    text = """
        time 0 to 2 years
        compartments S, E, I, R
        init S = 999_990; init E = 10
        flow infection: S -> E at 0.5 per day * I / 1e6
        flow onset: E -> I after 5 days
        flow recovery: I -> R after 1 week
        flow traced: E, I -> R at 0.05 per day
    """
    model, r0 = hbvdsl.load(write(text)), math.exp(-0.25) * 10 * (1 - math.exp(-0.35))
    assert hbvdsl.r0(model)["r0"].item() == pytest.approx(r0, rel=1e-9)
    end = model.simulate(times=[2]).isel(draw=0, time=0)
    assert math.log(999_990 / end["S"].item()) == pytest.approx(r0 * (1 - end["S"].item() / 1e6), rel=1e-6)
    assert 0 <= end["I"].item() < 1e-6
    with pytest.raises(HbvError, match="E1208"):
        model.equations()


@pytest.mark.parametrize(
    ("code", "more"),
    [
        ("E0319", "flow a: B -> X after lag; flow b: B -> A after 2"),
        ("E0319", "flow a: B -> X after lag; flow b: B -> A after Gamma(mean = 2, shape = 2)"),
        ("E0319", "flow a: B[time > 3] -> X after lag"),
        ("E0319", "flow a: B -> X after lag; flow b: B[a] -> B[group = b] at 1"),
        ("E0319", "flow a: B -> X after lag - 3"),
        (
            "E0319",
            "axis age = 0 to 2 step 1, ageing continuous; compartments Y by age; flow a: Y -> X after lag",
        ),
        ("E0320", "flow a: B -> X after lag; start at equilibrium"),
        ("E0320", "flow a: B -> X after lag; cohort late from 3 { take A }"),
        ("E0320", "flow a: B -> X at delayed(B, lag) / 1000; engine markov, cycle 1 day"),
        ("E0320", "flow a: B -> X at delayed(B, -lag) / 1000"),
        ("E0320", "flow a: B -> X at delayed(B, lag, before = A) / 1000"),
        ("E0320", "output a = delayed(count(fall), lag, before = 0)"),
        ("E0320", "output a = peak(delayed(people(B), lag))"),
        ("E0209", "flow a: B -> X at delayed(count(fall), 3)"),
    ],
)
def test_what_cannot_be_followed_is_refused(write, code, more):
    with pytest.raises(HbvError, match=code):
        analyse(write(FADING + "    " + more))


def test_a_lag_of_0_in_one_stratum_reads_the_present(write):
    spec = """
        time 0 to 30 days
        axis group = a, b
        compartments X, Y by group
        let lag by group = [0, 5]
        init X = 100 each
        flow fall: X -> outside at 0.1
        flow rise: outside -> Y total delayed(X, lag)
    """
    found = hbvdsl.load(write(spec)).simulate([30], by=["group"])["Y"].values.ravel()
    assert found == pytest.approx([1000 * (1 - np.exp(-3)), 500 + 1000 * (1 - np.exp(-2.5))], rel=1e-6)


def test_a_draw_with_an_impossible_stay_or_lag_fails(write):
    spec = """
        time 0 to 30 days
        compartments X, Q, Y
        param stay = 5; param lag = 2
        init X = 100
        flow fall: X -> Q at 0.001 * delayed(X, lag)
        flow release: Q -> Y after stay
    """
    model = hbvdsl.load(write(spec))
    for code, values in (("E0319", {"stay": 0}), ("E0319", {"stay": -1}), ("E0320", {"lag": -1})):
        with pytest.raises(HbvError, match=code):
            model.simulate([30], values)
