"""Tsitouras's 5(4) pair, for the lean loop."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hbvdsl.engines.ode.layout import Arrays
from hbvdsl.engines.ode.stepper import Problem, Scheme, Step, Stepper, blend

# From Tsitouras (2011). The last stage starts from the step's end.
_LOWER = [
    [],
    [0.161],
    [-0.008480655492356989, 0.335480655492357],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
    [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383],
    [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
]
_ROWS = np.array([np.pad(row, (0, 7 - len(row))) for row in _LOWER], float)
_TIMES = np.array([0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1])
_ERROR = np.array(
    [0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629]
    + [-0.5823571654525552, 0.45808210592918686, -1 / 66]
)


class Tsit5(Stepper):
    """Seven evaluations a step. It is the choice where accuracy limits the step."""

    scheme = Scheme(
        is_euler=False,
        gain=1.0,
        times=_TIMES,
        starts=np.c_[np.ones(7), _ROWS],
        end=np.r_[1, _ROWS[6]],
        end_error=np.r_[0, _ERROR],
        weights=_ROWS[6],
        error_weights=_ERROR,
    )
    error_order = 5
    reach = 3.3

    def step(self, problem: Problem, y: Arrays, scratch: Arrays) -> tuple[Step, Arrays]:
        frame, regime, time, h = problem
        layout, timed = self.field.layout, self.field.timed_stacks

        def stage(saved: Arrays, constants: tuple[Any, ...]) -> tuple[Arrays, Arrays]:
            i, share, row = constants
            weights = jnp.unstack(h * row)[:6]
            states = [u + blend(weights, k) for u, k in zip(y, saved, strict=True)]
            dy, growth = self.field.slopes(frame, regime, time + share * h, layout.unpack(states))
            pairs = zip(saved, layout.pack(dy), strict=True)
            saved = [jax.lax.dynamic_update_index_in_dim(k, du, i, 0) for k, du in pairs]
            return saved, [*(states[j] for j in timed), *growth]

        blank = [jnp.zeros((7, *value.shape)) for value in y]
        dys, growths = jax.lax.scan(stage, blank, (np.arange(7), _TIMES, _ROWS))
        step = Step(
            [u + h * blend(_ROWS[6], k) for u, k in zip(y, dys, strict=True)],
            [h * blend(_ROWS[6], k) for k in growths],
            [h * blend(_ERROR, k) for k in dys],
            [h * blend(_ERROR, k) for k in growths[len(timed) :]],
        )
        return step, scratch
