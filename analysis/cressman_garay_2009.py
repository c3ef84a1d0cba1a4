"""Cressman and Garay (2009): refuges and apparent competition, apart and together."""

import numpy as np
import pandas as pd
from gallery import COLOURS, ERRORS, Gallery, main, mean_field

import abm


def combination() -> abm.Scenario:
    """The example of section 4.1, in which one rate, r1R, serves both refuges."""
    tables = abm.load("two-prey-refuge").to_dict()
    del tables["parameters"]["r2R"]
    tables["environment"]["r2R"] = "r1R"
    return abm.Scenario(tables)


def refuge_stabilises(gallery: Gallery) -> None:
    """Section 3: a type II predator is unstable without a refuge, and stable with a good one."""
    residents = abm.load("refuge", preset="holling-2").set({"mutant.density": 0})
    no_refuge = {"resident.p": 1, "resident.density": 1}
    gallery.claim(
        "unstable without it", not abm.stability(residents, set=no_refuge).resident["stable"]
    )

    figure, (course, diagram) = gallery.panels(1, 2)
    for label, settings in {"no refuge": no_refuge, "rR = 0.2": {"rR": 0.2}, "rR = 1": {}}.items():
        path = mean_field(residents, set=settings | {"predator.density": 1.1}, until=40, points=601)
        course.plot(path.predator, label=label)
    course.set(xlabel="time", ylabel="predators", ylim=(0, 4))
    course.legend()

    rates = np.linspace(0.2, 1.4, gallery.effort(40, 4))
    for births, colour in zip((1, 2), COLOURS[3:], strict=False):
        found = abm.bifurcate(
            residents, set={"rO": births, "predator.density": 1.1}, vary={"rR": rates}
        )
        low, high = np.transpose([point["range"]["predator"] for point in found.points])
        diagram.fill_between(
            rates, low, high, color=colour, alpha=0.6, lw=1.3, label=f"rO = {births}"
        )
        # The condition is z* F' p^2 + rR (1 - p)^2 / K > 0, with z* = rO and F' = -1/2.
        hopf = [each["at"] for each in found.thresholds if each["kind"] == "hopf"]
        gallery.value(f"Hopf point at rO = {births}", hopf[0], births / 2, 1e-5)
    diagram.set(xlabel="rR, growth in the refuge", ylabel="long-run range of predators")
    diagram.legend()
    gallery.save(figure, "refuge")


def refuge_resists(gallery: Gallery) -> None:
    """Section 3.1: only p = 1/2 is unbeatable, and it wins at second order."""
    values = np.linspace(0.3, 0.9, gallery.effort(13, 4))
    grid = abm.stability("refuge", vary={"resident.p": values, "mutant.p": values}).summary
    fitness = grid.pivot(index="mutant.p", columns="resident.p", values="fitness.mutant")
    unbeaten = fitness.columns[fitness.max() < 1e-9]
    gallery.claim(
        f"unbeatable: {unbeaten.tolist()}", len(unbeaten) == 1 and np.isclose(unbeaten[0], 0.5)
    )

    figure, (invasion, order) = gallery.panels(1, 2)
    mesh = invasion.pcolormesh(values, values, fitness, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    figure.colorbar(mesh, label="invasion fitness", extend="both")
    invasion.set(xlabel="resident's p", ylabel="mutant's p")
    mutants, smooth = np.array([0, 0.2, 0.4, 0.7, 0.9, 1]), np.linspace(0, 1)
    order.plot(smooth, -((1 - smooth / 0.5) ** 2), color="0.7", label="−(rR/K)(1 − p′/p)²")
    for exponent, marker in ((2, "o"), (1, "x")):
        sweep = abm.stability("refuge", set={"n": exponent}, vary={"mutant.p": mutants})
        found = [point["invasion"]["matrix"][0][0] for point in sweep.points]
        order.plot(mutants, found, marker, label=f"type {'I' * (exponent + 1)}")
        gallery.value(f"J at n = {exponent}", found, -((1 - mutants / 0.5) ** 2), 1e-5)
    order.set(xlabel="mutant's p, against 1/2", ylabel="second-order fitness J")
    order.legend()
    gallery.save(figure, "unbeatable")


def evolution_finds_them(gallery: Gallery) -> None:
    """The stable strategies of sections 3.1 and 4, with no guess to start from."""
    for name, trait, best in (("refuge", "p", 0.5), ("two-prey", "s", 0.8)):
        found = abm.evolve(name, set={f"resident.{trait}": 0.9}, trait=f"resident.{trait}")
        unbeatable = [each["traits"] for each in found.singular if each["unbeatable"]]
        gallery.claim(f"{name} has one unbeatable strategy", len(unbeatable) == 1)
        gallery.value(f"its {trait}", unbeatable[0][f"resident.{trait}"], best, 1e-6)
    figure, panels = gallery.panels(1, 2)
    found = abm.evolve("refuge", preset="evolving", until=100)
    for kind, panel in zip(found.plots, panels, strict=True):
        found.plot(kind, ax=panel, legend=False)
    panels[1].legend(*panels[0].get_legend_handles_labels())
    gallery.save(figure, "evolve")


def apparent_competition(gallery: Gallery) -> None:
    """Section 4: prey 1 steadies a predator that prey 2 alone cannot, and no mutant invades."""
    figure, panels = gallery.panels(1, 2, sharey=True)
    type_2 = {"h2": 0.05, "a2": 1 / 0.95, "mutant.density": 0, "prey2.density": 1.3}
    alone = {"prey1.density": 0, "resident.s": 0, "resident.density": 0.25}
    cases = {"Prey 2 alone": (type_2 | alone, False), "Both prey": (type_2, True)}
    for (title, (settings, expected)), panel in zip(cases.items(), panels, strict=True):
        path = mean_field("two-prey", set=settings, until=200, points=601).drop(columns="mutant")
        path.plot(ax=panel, title=title, ylabel="density", ylim=(0, 2.5), legend=False)
        stable = abm.stability("two-prey", set=settings).resident["stable"]
        gallery.claim(f"{title}: stable is {stable}", stable == expected)
    panels[1].legend(["prey 1", "prey 2", "predator"])
    gallery.save(figure, "competition")

    # This a2 keeps the prey at (1, 1), and `growth` scales the predators to z*.
    for handling, growth in gallery.effort([(0, 1), (0.05, 1), (0.1, 1), (0, 2)], [(0, 2)]):
        z = 1.25 * growth
        settings = {"h2": handling, "a2": 1 / (1 - handling), "r1": growth, "r2": growth / 4}
        found = abm.stability("two-prey", set=settings | {"resident.density": z}).invasion
        printed = -0.25 * z * 2 * (1 - handling) * (0.8 - 0.2) ** 2
        residents = [
            [-0.8 * z, 0, -0.8],
            [0, 0.2 * z * handling, -0.2],
            [0.8, 0.1 * (1 - handling), 0],
        ]
        mended = printed / z / abs(np.linalg.det(residents))
        what = f"J at h2 = {handling}, z* = {z} (printed form: {printed:.4g})"
        gallery.value(what, found["matrix"][0][0], mended, 1e-4)
        gallery.claim("the residents resist", found["verdict"] == "resists")


def second_order_matrix(r: float):
    """J from the blocks printed in section 4.1."""
    rr = np.array([[-2 - 2 * r, 0, -2], [0, 1 - 2 * r, -2], [4, 1, 0]]) / 8
    ii = np.array([[-2, 0, -2], [0, 1, 0], [4, 0, 0]]) / 2
    ir = np.array([[-2, 0, -2], [0, 1, -2], [4, 0, 0]]) / 4
    ri = np.array([[-2, 0, -2], [0, 1, 0], [4, 1, 0]]) / 4
    return ii - ir @ np.linalg.solve(rr, ri)


def combination_is_invadable(gallery: Gallery) -> None:
    """Section 4.1: stable for r > 1/5, yet open to a mutant of prey 2."""
    edge = abm.stability(combination(), vary={"r1R": [0.199, 0.201]}).summary
    gallery.claim("the residents are stable above r = 1/5", edge.stable.tolist() == [False, True])

    rates = gallery.effort([0.3, 0.4, 0.5, 0.7, 0.9, 0.99, 1.01, 1.2, 1.5, 2], [0.5, 0.99, 1.01, 2])
    sweep = abm.stability(combination(), vary={"r1R": rates})
    found = np.array([point["invasion"]["matrix"] for point in sweep.points])
    errors = found - [second_order_matrix(r) for r in rates]
    gallery.value("greatest error of J against the blocks", abs(errors).max(), 0, 1e-5)
    mended = [[-2, -1, -2], [-4, 1, 8], [4, -4, -8]]
    gallery.value("6 J at r = 1/2", 6 * found[rates.index(0.5)], mended, 1e-5)
    verdicts = ["invadable" if r < 1 else "resists" for r in rates]
    gallery.claim(
        "invadable below r = 1, resistant above", sweep.summary.verdict.tolist() == verdicts
    )

    figure, (diagonal, course) = gallery.panels(1, 2)
    diagonal.axhline(0, color="0.7")
    diagonal.plot(
        rates,
        found.diagonal(axis1=1, axis2=2),
        "o-",
        markersize=3,
        label=["prey 1", "prey 2", "predator"],
    )
    diagonal.set(xlabel="r, growth in the refuges", ylabel="J of one mutant alone", ylim=(-2, 1))
    diagonal.legend(title="mutant of", ncols=2)
    path = mean_field("two-prey-refuge", until=1200, points=601)
    path = path.loc[:, path.iloc[0] > 0].rename_axis(columns=None)
    path.plot(ax=course, title="r = 1/2", ylabel="density", style=["C0", "C1", "C1--", "C2"])
    course.legend(["prey 1", "prey 2", "its mutant", "predator"], loc=(0.03, 0.2))
    gallery.save(figure, "combination")
    end = [np.sqrt(7) - 1, 2, 0.75, np.sqrt(7)]
    gallery.value("the mutant joins the residents at", path.iloc[-1], end, 1e-5)
    print(f"it passes 0.2 at t = {(path.prey2_mutant > 0.2).idxmax():g}")


def chance_to_quadruple(scenario, mutant: str, size: int, replicates: int) -> pd.DataFrame:
    """From density 0.05 to 0.2."""
    start = scenario.set({f"{mutant}.density": 0.05, "run.size": size, "run.until": 1e6})
    return abm.invade(start, mutant=mutant, target=size // 5, replicates=replicates, seed=1).summary


def second_order_under_noise(gallery: Gallery) -> None:
    """Neutral mutants quadruple with a chance near 1/4. From what size does J move that?"""
    cases = [  # label, scenario, the mutant, its J
        ("both, r = 1/2", combination(), "prey2_mutant", 1 / 6),
        ("neutral", combination().set({"prey2_mutant.q": 0.5}), "prey2_mutant", 0),
        ("both, r = 2", combination().set({"r1R": 2}), "prey2_mutant", -2 / 9),
        ("two prey", abm.load("two-prey").set({"mutant.s": 0.7}), "mutant", -0.25),
        ("refuge", abm.load("refuge"), "mutant", -0.64),
    ]
    full = {40: 8000, 100: 8000, 300: 4000, 1000: 1000, 3000: 200}
    replicates = gallery.effort(full, {100: 400, 1000: 250})
    sizes = list(replicates)
    figure, panel = gallery.panels()
    panel.axhline(0.25, color="0.7")
    for label, scenario, mutant, j in cases:
        runs = [chance_to_quadruple(scenario, mutant, size, replicates[size]) for size in sizes]
        found = pd.concat(runs).set_axis(sizes)
        errors = abs(found[["low", "high"]].T - found.probability)
        bars = panel.errorbar(sizes, found.probability, errors, fmt="o-", markersize=3, label=label)
        panel.plot(sizes, found.theory_diffusion, "D", color=bars[0].get_color(), fillstyle="none")
        print(found[["probability", "low", "high", "undecided", "theory_diffusion"]].round(3))
        if len(known := found.dropna(subset="theory_diffusion")):
            chance = known.theory_diffusion
            within = 0.05 * chance + ERRORS * np.sqrt(chance * (1 - chance) / known.replicates)
            gallery.value(f"{label}, against diffusion", known.probability, chance, within)
        excess = (found.probability.iloc[-1] - 0.25) / np.sqrt(0.25 * 0.75 / replicates[sizes[-1]])
        agrees = excess * np.sign(j) > 2 if j else abs(excess) < ERRORS
        gallery.claim(f"{label}: {excess:+.1f} standard errors from 1/4 at the last size", agrees)
    panel.plot([], [], "kD", fillstyle="none", label="diffusion")
    panel.set(xscale="log", xlabel="size", ylabel="chance that the mutants quadruple")
    panel.legend(ncols=2)
    gallery.save(figure, "drift")


if __name__ == "__main__":
    main(
        __file__,
        refuge_stabilises,
        refuge_resists,
        evolution_finds_them,
        apparent_competition,
        combination_is_invadable,
        second_order_under_noise,
    )
