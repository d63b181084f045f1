"""Checks the Gambia model against the study: its expected values, a tight solve, Table S2.8 and finite differences."""

import jax
import numpy as np
import pandas as pd

import hbvdsl
from benchmarks.common import SPECS, STUDY

# For rows of the study's targets: what each is, its scale, and the paper's "Calibrated estimate" (Table S2.8).
TABLE_S2_8 = {
    365: ("Force of infection in children", 100, "9 (6–17)"),
    367: ("Chronic infection incidence in children", 100, "3 (2–6)"),
    317: ("Chronic infections due to birth, %", 100, "15 (6–31)"),
    350: ("Transmission risk at birth, %", 100, "13 (5–28)"),
    354: ("HBeAg loss, men", 100, "9.1 (6.6–13.1)"),
    355: ("HBeAg loss, women", 100, "9.8 (7.2–13.7)"),
    356: ("HCC, men 0–20", 100, "0.11 (0.05–0.24)"),
    357: ("HCC, men 20–30", 100, "0.24 (0.12–0.50)"),
    358: ("HCC, women 0–20", 100, "0.02 (0.01–0.05)"),
    359: ("HCC, women 20–30", 100, "0.05 (0.03–0.12)"),
    360: ("End-stage liver disease", 100, "0.06 (0.02–0.13)"),
    361: ("Mortality of carriers, men", 100, "1.02 (0.78–1.48)"),
    362: ("Mortality of carriers, women", 100, "0.71 (0.60–1.02)"),
    364: ("HBsAg loss in children", 100, "0.28 (0.21–0.35)"),
    363: ("Mortality with liver disease", 100, "49.9 (27.1–62.5)"),
    380: ("Odds ratio, HBeAg and cirrhosis", 1, "2.2 (0.4–13.1)"),
    379: ("Odds ratio, HBeAg and HCC", 1, "2.1 (0.9–4.6)"),
    381: ("Odds ratio, male sex and cirrhosis", 1, "1.7 (0.9–4.7)"),
    315: ("Cirrhosis in blood donors, %", 100, "6 (2–12)"),
    316: ("HCC in blood donors, %", 100, "0.1 (0.03–0.7)"),
    327: ("Cirrhosis in carriers 33–47, %", 100, "4 (2–10)"),
    328: ("HCC in carriers 33–47, %", 100, "0.1 (0.02–0.5)"),
    322: ("HCC in carriers 4.5–22, %", 100, "0.01 (0.00–0.05)"),
    333: ("Cirrhosis in carriers 8–95, %", 100, "4 (1–9)"),
    334: ("Fibrosis 8–29, %", 100, "9 (6–15)"),
    335: ("Fibrosis 30–39, %", 100, "10 (6–17)"),
    336: ("Fibrosis 40–49, %", 100, "11 (6–20)"),
    337: ("Fibrosis 50–95, %", 100, "13 (6–24)"),
    338: ("Deaths from end-stage disease, %", 100, "27 (10–56)"),
    341: ("HBeAg in HCC 17–34, %", 100, "52 (30–71)"),
    342: ("HBeAg in HCC 35–44, %", 100, "24 (9–44)"),
    343: ("HBeAg in HCC 45–54, %", 100, "12 (3–28)"),
    344: ("HBeAg in HCC 55–64, %", 100, "6 (1–18)"),
    345: ("HBeAg in HCC 65–87, %", 100, "2 (0.38–11)"),
    346: ("HBeAg in cirrhosis 17–34, %", 100, "30 (9–77)"),
    347: ("HBeAg in cirrhosis 35–44, %", 100, "10 (2–43)"),
    348: ("HBeAg in cirrhosis 45–54, %", 100, "4 (1–25)"),
    349: ("HBeAg in cirrhosis 55–64, %", 100, "2 (0.35–15)"),
    339: ("HBeAg in HCC 15–49, %", 100, "39 (20–60)"),
    340: ("HBeAg in HCC 50–72, %", 100, "6 (1–19)"),
    323: ("Compensated cirrhosis in HCC, %", 100, "37 (12–64)"),
    324: ("Decompensated cirrhosis in HCC, %", 100, "12 (1–59)"),
    385: ("Mean age with cirrhosis", 1, "30 (24–35)"),
    384: ("Mean age with HCC", 1, "40 (34–45)"),
    383: ("Men among cirrhosis, %", 100, "63 (47–82)"),
    382: ("Men among HCC, %", 100, "79 (66–88)"),
}


def describe(label: str, ours: np.ndarray, reference: np.ndarray) -> None:
    errors = np.abs(ours / reference - 1)
    print(f"{label}: largest error {errors.max():.1e}, median {np.median(errors):.1e}")


def main() -> None:
    draws = pd.read_csv(STUDY / "accepted_parameters.csv")
    model = hbvdsl.load(SPECS / "gambia.hbv", data=STUDY)
    tight = hbvdsl.load(SPECS / "gambia.hbv", data=STUDY, solver="tsit5", tolerance=1e-8)

    states = pd.read_csv(STUDY / "expected_states.csv")
    run = model.simulate(states.year.unique(), draws.head(2), by=["sex"])
    ours = [
        run[r.compartment].sel(draw=str(r.draw), time=r.year, sex=r.sex).item() for r in states.itertuples()
    ]
    describe("States, against the expected values", np.array(ours), states.people.to_numpy())

    predicted = model.targets(draws).predicted.values
    expected = pd.read_csv(STUDY / "expected_targets.csv").pivot(index="draw", columns="id", values="value")
    describe("Targets of 4 draws, against the expected values", predicted[:4], expected.to_numpy())
    describe("Targets of 183 draws, against Tsit5 at 1e-8", predicted, tight.targets(draws).predicted.values)

    for row, (label, scale, paper) in TABLE_S2_8.items():
        low, middle, high = scale * np.quantile(predicted[:, row - 1], [0.025, 0.5, 0.975])
        print(f"| {label} | {middle:.3g} ({low:.3g}–{high:.3g}) | {paper} |")

    # The derivative of the sum of the targets' logs, by each parameter's log.
    point = {name: float(value) for name, value in draws.drop(columns="draw").iloc[0].items()}
    point |= {"t_c": 12.8, "t_h": 10.8}
    gradient = jax.jit(jax.grad(lambda p: jax.numpy.log(model.predict(p)).sum()))(point)
    steps = [{**point, name: point[name] * (1 + sign * 1e-4)} for name in point for sign in (1, -1)]
    sums = np.log(tight.targets(pd.DataFrame(steps)).predicted.values).sum(1)
    ours = [gradient[name] * point[name] for name in point]
    describe(
        "32 gradients, against finite differences of Tsit5", np.array(ours), (sums[::2] - sums[1::2]) / 2e-4
    )


if __name__ == "__main__":
    main()
