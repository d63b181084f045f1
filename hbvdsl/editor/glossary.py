"""What the editor says of the language's own words."""

from __future__ import annotations

from hbvdsl.analysis.prior_forms import forms_of
from hbvdsl.ir.priors import LIKELIHOODS, PRIORS, PROCESSES
from hbvdsl.ir.survival import FAMILIES

# How each is written, and what it means.
_WORDS = {
    "after": (
        "E -> I after 5 days",
        "A stay of fixed length, or with a distribution such as `Gamma(mean = 5 days, shape = 3)`, timed from entry.",
    ),
    "delayed": (
        "delayed(x, lag, before = ...)",
        "`x` as it was `lag` ago. In an output, a count may be spread over a distribution of delays.",
    ),
    "before": ("delayed(I, 7 days, before = 0)", "What a delayed value was before the start of the run."),
    "by_weekday": (
        "by_weekday(saturday = 0.6, sunday = 0.6, otherwise = 1)",
        "A value for each day of the week. The `time` line must give a date.",
    ),
    "reproduction_number": (
        "output Rt = reproduction_number()",
        "The effective reproduction number, from the next-generation matrix in the population as it stands.",
    ),
    "peak": ("peak(people(H))", "The greatest value since the run or cohort began."),
    "peak_time": ("peak_time(people(H))", "The time of the greatest value since the run or cohort began."),
    "first_time": (
        "first_time(people(H) > 400)",
        "When the condition first held, or infinity if it has not yet.",
    ),
    "when": (
        "event lockdown when people(I) > 5000",
        "The event happens when the condition becomes true. Its name then says whether it is on.",
    ),
    "until": (
        "event lockdown when people(I) > 5000 until people(I) < 1000",
        "The event stays on, and cannot happen again, until this holds.",
    ),
    "once": ("event ring once when people(I) > 20", "The event happens at most once, and stays on."),
    "next": ("V[dose] -> V[dose = next]", "The next stratum along the axis. Those in the last stay in it."),
    "previous": ("V[dose] -> V[dose = previous]", "The stratum before. Those in the first stay in it."),
    "other": (
        "S[place] -> S[place = other] at trips[place, other]",
        "Each stratum in which people may land, at the rate in the source's row and the target's column.",
    ),
    "limited": (
        "S -> V at 1 per day limited to 5000 per day in order age >= 65, age >= 18",
        "No more than the supply move. Each group gets what those before it leave, and those in none come last.",
    ),
    "noise": (
        "S -> E at beta * I / N, noise sigma",
        "Gamma white noise on the rate, in the stochastic engine.",
    ),
    "every": (
        "param log_beta every 7 days ~ RandomWalk(start = Normal(0, 0.5), step = sigma)",
        "A parameter with a value at each knot in time. In an event, how often it repeats.",
    ),
    "linear": (", linear in time", "A straight line between knots or rows, where each would otherwise hold."),
    "cubic": (", cubic in time", "A Catmull-Rom spline, which passes through each knot and may overshoot."),
    "ci_low": (
        "Gamma(ci_low = 3, ci_high = 7)",
        "The lower end of a 95% interval: the prior's 2.5% quantile.",
    ),
    "ci_high": (
        "Gamma(ci_low = 3, ci_high = 7)",
        "The upper end of a 95% interval: the prior's 97.5% quantile.",
    ),
}


def meaning_of(word: str) -> str | None:
    if word in _WORDS:
        return "````hbv\n{}\n````\n{}".format(*_WORDS[word])
    uses = {
        "a prior": forms_of(word) if word in PRIORS else [],
        "a prior for a parameter by time": [PROCESSES[word]] if word in PROCESSES else [],
        "a likelihood": [LIKELIHOODS[word]] if word in LIKELIHOODS else [],
        "a stay, a delay or a survival curve": list(FAMILIES.get(word, ())),
    }
    lines = [
        f"As {use}: " + " or ".join(f"`{word}({', '.join(form)})`" for form in forms)
        for use, forms in uses.items()
        if forms
    ]
    return "  \n".join(lines) or None
