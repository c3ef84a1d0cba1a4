"""Křivan and Cressman (2009): optimal residents against mutants with fixed habits."""

import numpy as np
from gallery import COLOURS, ERRORS, Gallery, main
from scipy.optimize import bisect, brentq

import abm

EQ_15 = "clip((r1 - r2 + lambda2 * predator) / ((lambda1 + lambda2) * predator), 0, 1)"
PREY_AT_PEAK = 1.25  # in diet-choice, predators peak as prey fall through this density


def mean_field(scenario, **options):
    """Densities, with a column for each population, and the traits that are played."""
    summary = abm.run(scenario, method="ode", **options).summary
    table = summary.pivot(index="time", columns="population")
    return table.mean_field, table


def never_rises(ratio) -> bool:
    return bool(np.diff(ratio).max() < 1e-7)


def patch_choice(gallery: Gallery) -> None:
    """Fig. 1, with a first column for residents that stay optimal."""
    cases = {
        "Optimal residents": {},
        "Residents keep to eq. 15": {"resident.v": EQ_15},
        "Mutant with v = 1/2": {"mutant.v": 0.5},
        "Gradual switching": {"resident.v": "optimal(softness=0.01)"},
    }
    figure, axes = gallery.panels(3, 4, sharex=True, sharey="row")
    ratios = []
    for (title, settings), (top, middle, bottom) in zip(cases.items(), axes.T, strict=True):
        density, table = mean_field("patch-choice", set=settings, points=1001)
        ratios.append(density.mutant / density.resident)
        density.plot(ax=top, title=title, ylabel="density", legend=False)
        table.mean_field_v.resident.plot(ax=middle, ylabel="residents' time in patch 1", color="k")
        ratios[-1].plot(ax=bottom, ylabel="mutant / resident", color="k")
    axes[0, 1].legend(ncols=2)
    gallery.save(figure, "fig1")

    optimal, rule, even, gradual = ratios
    gallery.claim("eq. 7, the ratio never rises", never_rises(optimal) and never_rises(even))
    gallery.value("ratio at t = 5 and 100, optimal", optimal[[5, 100]], 0.085626, 1e-5)
    gallery.claim(f"under eq. 15 the mutant dies out: {rule[100]:.2g}", rule[100] < 1e-6)
    gallery.value("v = 1/2 stays, from t = 10 to 100", even[100], even[10], 1e-6)
    gallery.value("ratio at t = 100, gradual", gradual[100], 0.039688, 1e-5)


def patch_attractor(gallery: Gallery) -> None:
    """Eq. 14, which is eq. 11 when there are no mutants."""
    for mutants in (0, 0.2):
        density, table = mean_field("patch-choice", set={"mutant.density": mutants})
        late, played = density.loc[50:], table.mean_field_v.resident.loc[50:]
        gap = 0.3 * late.prey1 - 0.2 * late.prey2
        eq_14 = (1 + late.resident + late.mutant * (0.8 - 0.2)) / (2 * late.resident)
        errors = [abs(gap).max(), abs(played - eq_14).max()]
        gallery.value(f"errors of equal payoffs and of eq. 14, mutants {mutants}", errors, 0, 1e-6)


def one_turn(predators: float):
    """The path from one peak of the predators to the next, and that peak's height."""
    start = {"prey.density": PREY_AT_PEAK, "resident.density": predators, "mutant.density": 0}
    path, _ = mean_field("diet-choice", set=start, until=12, points=2401)
    above = path.prey.to_numpy()[1:] > PREY_AT_PEAK
    last = np.flatnonzero(above[:-1] & ~above[1:])[0] + 2
    turn = path.iloc[: last + 1]
    return turn, turn.resident.iloc[-2:].max()


def diet_cycle(low: float, high: float):
    """A limit cycle, stable or not, has the same peak on its next turn."""
    return one_turn(brentq(lambda peak: one_turn(peak)[1] - peak, low, high, xtol=1e-4))[0]


def diet_choice(gallery: Gallery) -> None:
    """Fig. 2, and the remark that many mutants throw the residents off their cycle."""
    inner, outer = diet_cycle(3, 5), diet_cycle(5, 8)
    edge = outer.resident.iloc[0]
    density, table = mean_field("diet-choice", points=1201)
    switch = 0.1 / (1 * 0.2 - 0.1 * 0.2)

    figure, (phase, course) = gallery.panels(1, 2)
    phase.plot(density.prey.loc[:16], density.resident.loc[:16], color="0.7", label="approach")
    phase.plot(inner.prey, inner.resident, label="stable")
    phase.plot(outer.prey, outer.resident, "--", label="unstable")
    phase.axvline(switch, ymax=0.8, color="k", linestyle=":", label="switch")
    phase.set(title="A. Residents alone", xlabel="prey", ylabel="predators", ylim=(0, 10))
    phase.legend(ncols=2, loc="upper right", columnspacing=1)
    density.plot(ax=course, title="B. Mutants enter at t = 17", ylabel="density", ylim=(0, 4.8))
    course.legend(ncols=3, loc="upper center", columnspacing=1, handlelength=1)
    gallery.save(figure, "fig2")

    away = abs(density.prey - switch) > 1e-6
    eats_all = table.mean_field_u2.resident[away]
    gallery.claim("eq. 18, the switch", (eats_all == (density.prey[away] < switch)).all())
    gallery.value("period of the inner cycle", inner.index[-1], 7.204, 0.01)
    extremes = inner[["prey", "resident"]].agg(["min", "max"])
    gallery.value("its extremes", extremes, [[0.4837, 0.69], [3.2634, 3.9026]], 1e-3)
    repels = one_turn(edge - 0.1)[1] < edge - 0.1 and one_turn(edge + 0.1)[1] > edge + 0.1
    gallery.claim(f"the outer cycle, of period {outer.index[-1]:.2f}, repels", repels)
    print(outer[["prey", "resident"]].agg(["min", "max"]).round(3))
    ratio = (density.mutant / density.resident).loc[17:]
    dies = never_rises(ratio) and ratio.iloc[-1] < ratio.iloc[0] / 1000
    gallery.claim(f"the ratio falls from {ratio.iloc[0]:.2g} to {ratio.iloc[-1]:.2g}", dies)

    def overshoot(mutants: float) -> float:
        path, _ = mean_field("diet-choice", set={"mutant.density": mutants}, until=100, points=1001)
        return path.resident.max() - edge

    needed = bisect(overshoot, 0.1, 5, xtol=gallery.effort(0.005, 0.5))
    gallery.claim(f"only a large entry, {needed:.2f}, crosses the outer cycle", needed > 1)


def draw_game(gallery: Gallery, label: str, density, table):
    """Totals, strategies and mutant ratios. Returns the totals and the ratios."""
    residents = density[["prey_resident", "predator_resident"]].set_axis(
        ["prey", "predator"], axis=1
    )
    mutants = density[["prey_mutant", "predator_mutant"]].to_numpy()
    totals, ratios = residents + mutants, mutants / residents
    figure, (left, middle, right) = gallery.panels(1, 3)
    totals.plot(ax=left, ylabel="total density")
    table.mean_field_u.prey_resident.plot(ax=middle)
    table.mean_field_v.predator_resident.plot(ax=middle, ylabel="residents' strategy")
    ratios.plot(ax=right, ylabel="mutant / resident", ylim=(0, None), legend=False)
    gallery.save(figure, label)
    gallery.claim("eq. 7, neither ratio rises", all(never_rises(ratios[each]) for each in ratios))
    return totals, ratios


def habitat_game(gallery: Gallery) -> None:
    density, table = mean_field("habitat-game", points=1001)
    totals, ratios = draw_game(gallery, "habitat", density, table)
    gallery.value("last ratios", ratios.iloc[-1], [0.016615, 0.042903], 1e-5)

    late, x, y = density.loc[80:], totals.prey.loc[80:], totals.predator.loc[80:]
    u = (0.2 + 0.2 * x - 0.2 * late.prey_mutant * 0.5) / (0.5 * late.prey_resident)
    v = (1 + y - 0.8 * late.predator_mutant * 2) / (2 * late.predator_resident)
    errors = [table.mean_field_u.prey_resident - u, table.mean_field_v.predator_resident - v]
    gallery.value("errors of eq. 25", [abs(each).max() for each in errors], 0, 1e-3)
    conserved = 0.12 * x - 0.48 * np.log(x) + 0.5 * y - np.log(y)
    gallery.value("change in the Lotka-Volterra constant of eq. 26", np.ptp(conserved), 0, 1e-3)

    # With lambda1 = 2 the printed threshold would be 1/3, and (m1 - m2) / e1 is still 2/3.
    alone = {"prey_mutant.density": 0, "predator_mutant.density": 0, "lambda1": 2}
    starts = [alone | {"prey_resident.density": prey} for prey in (0.66, 0.67)]
    tables = [mean_field("habitat-game", set=start, until=0.01)[1] for start in starts]
    below, above = (each.mean_field_v.predator_resident.iloc[0] for each in tables)
    gallery.claim("predators use patch 1 only above prey (m1 - m2) / e1", below == 0 < above)


def activity_game(gallery: Gallery) -> None:
    density, table = mean_field("activity-game", until=6, points=1201)
    totals, ratios = draw_game(gallery, "activity", density, table)
    gallery.value(
        "greatest distance from (1, 1) after t = 3", abs(totals.loc[3:] - 1).max(), 0, 1e-6
    )
    gallery.claim(
        f"mutants stay: {ratios.iloc[-1].round(4).tolist()}", ratios.iloc[-1].min() > 0.01
    )

    _, alone = mean_field(
        "activity-game", set={"prey_mutant.density": 0, "predator_mutant.density": 0}
    )
    played = alone.mean_field_u.prey_resident[20], alone.mean_field_v.predator_resident[20]
    gallery.value("activity without mutants", played, [0.4, 0.5], 1e-6)


def time_to_loss(scenario: str, watched: list[str], **options):
    """A run ends when the mutant or any resident is lost."""
    result = abm.extinction(scenario, of=watched, until=1e6, seed=1, theory=False, **options)
    return result.summary


def mutants_under_noise(gallery: Gallery) -> None:
    """How long the predator mutant lasts, beside a neutral one that copies the residents."""
    both_adapt = ["predator_mutant", "prey_resident", "predator_resident"]
    games = {
        "patch-choice": ["mutant", "prey1", "prey2", "resident"],
        "habitat-game": both_adapt,
        "activity-game": both_adapt,
    }
    sizes = gallery.effort([20, 40, 100, 200], [20, 40, 100])
    options = {"vary": {"size": sizes}, "replicates": gallery.effort(1500, 200)}
    figure, axes = gallery.panels(1, 3, sharey=True)
    for (game, watched), panel in zip(games.items(), axes, strict=True):
        mutant = watched[0]
        for label, settings in {"fixed habits": {}, "neutral": {f"{mutant}.v": "optimal"}}.items():
            found = time_to_loss(game, watched, set=settings, **options)
            errors = abs(found[["mean_time_low", "mean_time_high"]].T - found.mean_time)
            panel.errorbar(sizes, found.mean_time, errors, marker="o", markersize=3, label=label)
            print(found.filter(regex=f"size|^mean_time|first_{mutant}").round(3))
            error = np.log(found.mean_time_high / found.mean_time_low).to_numpy() / 3.92
            fit, covariance = np.polyfit(
                np.log(sizes), np.log(found.mean_time), 1, w=1 / error, cov="unscaled"
            )
            slope, spread = fit[0], np.sqrt(covariance[0, 0])
            statement = f"{game}, {label}: time grows as size^{slope:.2f} ± {spread:.2f}"
            gallery.claim(statement, abs(slope - 1) < ERRORS * spread)
        panel.set(title=game, xlabel="size", xscale="log", yscale="log")
        panel.set_xticks(sizes, sizes)
        panel.set_xticks([], minor=True)
    axes[0].set_ylabel("mean time to the first loss")
    axes[0].legend()
    gallery.save(figure, "loss")


def survival_under_noise(gallery: Gallery) -> None:
    """Two things that last for ever in the mean field: the patch mutant and the diet cycle."""
    options = {"replicates": gallery.effort(1000, 100), "seed": 1, "theory": False}
    figure, (patch, diet) = gallery.panels(1, 2, sharey=True)
    chances = []
    for size, colour in zip((100, 300, 1000), COLOURS, strict=False):
        mutant = abm.extinction("patch-choice", of="mutant", size=size, **options)
        cycle = abm.extinction(
            "diet-choice", set={"mutant.density": 0}, size=size, until=200, **options
        )
        for panel, result in ((patch, mutant), (diet, cycle)):
            panel.plot(result.time, result.survival, color=colour, label=f"size {size}")
            panel.fill_between(
                "time", "low", "high", data=result.curve, color=colour, alpha=0.2, lw=0
            )
        print(f"size {size}: mutant lost {mutant.probability}, cycle lost {cycle.first}")
        chances.append((mutant, cycle))
    patch.set(title="patch-choice: the mutant", xlabel="time", ylabel="chance of surviving")
    diet.set(title="diet-choice: both residents", xlabel="time")
    patch.legend()
    gallery.save(figure, "survival")

    for name, small, large in zip(("mutant", "cycle"), chances[0], chances[-1], strict=True):
        lost = small.interval[0] > 0.5 > large.interval[1]
        gallery.claim(f"the {name} is mostly lost at size 100, and mostly kept at 1000", lost)


if __name__ == "__main__":
    main(
        __file__,
        patch_choice,
        patch_attractor,
        diet_choice,
        habitat_game,
        activity_game,
        mutants_under_noise,
        survival_under_noise,
    )
