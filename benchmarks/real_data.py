"""Other people's real data: the IRSN criticality code, the spot welds and the wiffle ball."""

from pathlib import Path

import numpy as np

import torchdesign as td
from benchmarks import harness, peers


def rmse(errors) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def irsn(folder: Path) -> None:
    space = td.Space(dict.fromkeys("beprl", (0, 1)))
    (X, y), (at, truth) = (
        (t.numbers(space.names), t["keff"])
        for t in map(td.read_table, (folder / "irsn_train.txt", folder / "irsn_test.txt"))
    )
    rows = [["stock BoTorch", rmse(peers.fit_botorch(X, y)(at) - truth), ""]]
    settings = [
        {},
        *({"kernel": kernel, "noise": noise} for kernel in ("rbf", "matern52", "matern32") for noise in (False, True)),
    ]
    for options in settings:
        result = td.analysis.validate(td.Emulator.fit(X, y, space, **options), at, truth)
        rows.append(
            [", ".join(f"{k}={v}" for k, v in options.items()) or "defaults", result.rmse, f"{result.coverage:.0%}"]
        )
    harness.print_table(["IRSN", "test RMSE", "coverage"], rows)


def leave_settings_out(title: str, X, y, field_X, field_y, space: td.Space, name: str) -> None:
    """Each model is refitted without a setting's measurements, and then predicts them."""
    design = space.fix({name: float(space.bounds[0, space.names.index(name)])})
    errors: dict[str, list] = {"KOH": [], "GP on the field data alone": [], "calibrated simulator alone": []}
    for setting in np.unique(field_X, axis=0):
        held = (field_X == setting).all(axis=1)
        rest = field_X[~held], field_y[~held]
        models = (
            td.KOH.fit(X, y, *rest, space, [name]),
            td.Emulator.fit(*rest, design, noise=True),
            td.KOH.fit(X, y, *rest, space, [name], bias=False),
        )
        # With no bias, conditioning on the field data would still bend the simulator: use its emulator at u.
        alone = models[2].emulator.predict_mean(np.r_[setting, models[2].u])
        for found, mean in zip(
            errors.values(), (models[0].predict_mean(setting[None]), models[1].predict_mean(setting[None]), alone)
        ):
            found += (field_y[held] - mean).tolist()
    harness.print_table([title, "RMSE"], [[label, rmse(found)] for label, found in errors.items()])
    koh = td.KOH.fit(X, y, field_X, field_y, space, [name])
    print(f"{koh}\n  95% interval: {koh.u_interval()[0].round(2)}")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    folder = parser.parse_args().data
    irsn(folder)
    space = td.Space({"load": (3.8, 5.5), "current": (20, 30), "thickness": (1, 2), "tuning": (0.8, 8)})
    runs, field = td.read_table(folder / "spotweld_runs.csv"), td.read_table(folder / "spotweld_field.csv")
    leave_settings_out(
        "spot welds", runs, runs["diameter"], field.numbers(space.names[:3]), field["diameter"], space, "tuning"
    )
    ball = td.read_table(folder / "ball.csv")
    space = td.Space({"height": (ball["height"].min(), ball["height"].max()), "g": (6, 14)})
    strategy = td.Calibration(ball["height"], ball["time"], ["g"])
    campaign = td.Campaign(space, strategy, seed=0).run(lambda x: np.sqrt(2 * x[0] / x[1]), budget=21)
    leave_settings_out("wiffle ball", campaign.X, campaign.y, ball.numbers(["height"]), ball["time"], space, "g")


if __name__ == "__main__":
    main()
