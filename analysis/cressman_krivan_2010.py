"""Cressman and Křivan (2010): the ideal free distribution, and the mutants that it keeps."""

import numpy as np
import pandas as pd
from gallery import ERRORS, Gallery, by_population, main

import abm

R1, R2, K1, K2 = 2, 0.6, 8, 4
MUTANT_U = 0.1
IDEAL = K1 / (K1 + K2)
BIRTHS = IDEAL * R1 + (1 - IDEAL) * R2  # per head, at the ideal free distribution
CASES = {
    "neutral": {"resident.u": IDEAL, "mutant.u": IDEAL},
    "optimal residents": {},
    "lagged residents": {"resident.u": "optimal(lag=1)"},
    "optimal, mutant u = 2/3": {"mutant.u": IDEAL},
}
STYLES = ["o:", "s:", "x:", "+:"]
SWING, YEAR = 2, 5  # the seasons shift this much capacity between the patches, with this period


def course(preset: str | None = None) -> pd.DataFrame:
    """The mean field: densities, the residents' strategy, and the fitness in each patch."""
    result = abm.run("ideal-free", preset=preset, method="ode", points=1001)
    path = by_population(result)
    path["u"] = result.populations["resident"]["traits"]["u"]["mean_field"]
    path["ratio"] = path.mutant / path.resident
    patch1 = path.u * path.resident + MUTANT_U * path.mutant
    path["patch 1"] = R1 * (1 - patch1 / K1)
    path["patch 2"] = R2 * (1 - (path.resident + path.mutant - patch1) / K2)
    return path


def figure_1(gallery: Gallery) -> None:
    figure, axes = gallery.panels(2, 4, sharex=True)
    cases = [("instant", None, 0.083339), ("lagged", "lagged", 0.07562)]
    for (name, preset, ratio), (a, b, c, d) in zip(cases, axes, strict=True):
        path = course(preset)
        shown = path.loc[:25].rename_axis(columns=None)
        shown[["resident", "mutant"]].plot(ax=a, title=f"A. Density, {name}")
        shown.ratio.plot(ax=b, title="B. Mutant / resident", color="k")
        shown.u.plot(ax=c, title="C. Time in patch 1", ylim=(0, 1.05))
        c.plot([10, 25], [MUTANT_U, MUTANT_U])
        shown[["patch 1", "patch 2"]].plot(ax=d, title="D. Fitness", style=["C2", "C3--"])
        gallery.value(f"{name}: ratio, {path.ratio[10]:.6f} at entry", path.ratio[50], ratio, 1e-5)
        gallery.value("fitness in both patches", path.loc[50, ["patch 1", "patch 2"]], 0, 1e-6)
    gallery.save(figure, "fig1")


def optimal_strategy(gallery: Gallery) -> None:
    """Eq. 9, which is eq. 6 before the mutants enter, and the growth of eqs 7, 10 and 11."""
    path, weight = course(), R2 * K1 + R1 * K2
    shift = K1 * K2 * (R1 - R2) + (K1 * R2 - MUTANT_U * weight) * path.mutant
    eq_9 = np.minimum(1, (R2 * K1 + shift / path.resident) / weight)
    gallery.value("greatest error of eq. 9", abs(path.u - eq_9).max(), 0, 1e-8)

    total, after = (path.resident + path.mutant).loc[10:], path.index[path.index >= 10] - 10
    decay = np.exp(-R1 * R2 * (K1 + K2) / weight * after)
    logistic = (K1 + K2) / (1 + ((K1 + K2) / total.iloc[0] - 1) * decay)
    gallery.value("greatest error of the logistic total", abs(total - logistic).max(), 0, 1e-6)


def three_patches(gallery: Gallery) -> None:
    """Eq. 4: every patch ends at its capacity, and the mutant's share never rises."""
    found = abm.run("ideal-free-3", method="ode", until=50).populations
    resident, mutant = (np.array(found[name]["mean_field"]) for name in ("resident", "mutant"))
    shares = np.array([each["mean_field"][-1] for each in found["resident"]["traits"].values()])
    patches = resident[-1] * shares + mutant[-1] * np.array([0.1, 0.2, 0.7])
    gallery.value("densities of the patches", patches, [8, 6, 4], 1e-6)
    ratio = mutant / resident
    stays = np.diff(ratio).max() < 1e-7 and ratio[-1] > 0.1
    gallery.claim(f"the ratio falls from {ratio[0]:.3g} to {ratio[-1]:.4f} and stays", stays)


def competition_equilibrium(u: float, v: float):
    """E, from the Lotka-Volterra coefficients under eq. 8, with the misprint in beta mended."""
    time = np.array([[u, 1 - u], [v, 1 - v]])
    crowding = time @ np.diag([R1 / K1, R2 / K2]) @ time.T
    capacity = time @ [R1, R2] / np.diag(crowding)
    alpha, beta = crowding[0, 1] / np.diag(crowding)
    return (capacity - capacity[::-1] * [alpha, beta]) / (1 - alpha * beta)


def fixed_strategies(gallery: Gallery) -> None:
    """Strategies on opposite sides of 2/3 coexist. On the same side, the nearer one wins."""
    end = abm.run("ideal-free", preset="fixed", method="ode", until=200).summary.mean_field[-2:]
    gallery.value("u = 0.9 and 0.1 end at E", end, competition_equilibrium(0.9, MUTANT_U), 1e-6)

    steps = gallery.effort(20, 6)
    values = (np.arange(steps) + 0.5) / steps
    grid = abm.stability("ideal-free", vary={"resident.u": values, "mutant.u": values}).summary
    fitness = grid.pivot(index="mutant.u", columns="resident.u", values="fitness.mutant")
    invades = fitness.to_numpy() > 1e-9
    resident, mutant = np.meshgrid(values - IDEAL, values - IDEAL)
    expected = (resident * mutant < 0) | (abs(mutant) < abs(resident))
    gallery.claim(f"the rule gives all {invades.size} invasions", (invades == expected).all())

    figure, panel = gallery.panels()
    outcomes = {
        "coexist": invades & invades.T,
        "mutant wins": invades & ~invades.T,
        "resident wins": ~invades & invades.T,
    }
    for label, where in outcomes.items():
        panel.plot(resident[where] + IDEAL, mutant[where] + IDEAL, "s", markersize=7, label=label)
    panel.axvline(IDEAL, color="k", linewidth=0.8)
    panel.axhline(IDEAL, color="k", linewidth=0.8)
    panel.set(xlabel="resident's u", ylabel="mutant's u")
    figure.legend(loc="outside right center")
    gallery.save(figure, "fixed")


def evolution_finds_it(gallery: Gallery) -> None:
    """Among fixed strategies, with no guess to start from."""
    (found,) = abm.evolve("ideal-free", preset="evolving").singular
    gallery.value("the one singular strategy", found["traits"]["forager.u"], IDEAL, 1e-6)
    gallery.claim("it attracts, and is unbeatable", found["attracts"] and found["unbeatable"])


def at_capacity(share: float) -> dict[str, float]:
    """A start in which mutants are this share of a full habitat."""
    mutants = share * (K1 + K2)
    return {"resident.density": K1 + K2 - mutants, "mutant.density": mutants, "mutant.enters": 0}


def fixation_under_noise(gallery: Gallery) -> None:
    """A neutral mutant fixes with a chance equal to its starting share."""
    shares, replicates = np.array([1, 3, 6, 9, 11]) / 12, gallery.effort(4000, 300)
    options = {"size": 10, "until": 1e6, "replicates": replicates, "seed": 1}
    figure, panel = gallery.panels()
    panel.plot([0, 1], [0, 1], color="0.7")
    chances, diffusion = {}, {}
    for (name, settings), style in zip(CASES.items(), STYLES, strict=True):
        found = pd.concat(
            abm.invade(
                "ideal-free", fixation=True, set=settings | at_capacity(share), **options
            ).summary
            for share in shares
        )
        chances[name] = found.probability.to_numpy()
        diffusion[name] = found.theory_diffusion.to_numpy(float)
        errors = abs(found[["low", "high"]].to_numpy().T - chances[name])
        panel.errorbar(shares, chances[name], errors, fmt=style, ms=4, label=name)
    predicted = np.tile(shares, len(CASES)), np.concatenate([*diffusion.values()])
    panel.plot(*predicted, "kD", fillstyle="none", ms=7, mew=0.6, label="diffusion")
    panel.set(xlabel="mutants' starting share", ylabel="chance of fixation", title="120 foragers")
    panel.legend()
    gallery.save(figure, "fixation")

    print(
        pd.DataFrame(chances, shares.round(3)), pd.DataFrame(diffusion, shares.round(3)), sep="\n"
    )
    within = ERRORS * np.sqrt(shares * (1 - shares) / replicates)
    gallery.value("neutral fixation", chances["neutral"], shares, within)
    for name in ("neutral", "optimal, mutant u = 2/3"):
        gallery.value(f"{name}, against diffusion", chances[name], diffusion[name], within + 0.01)
    for name in ("optimal residents", "lagged residents"):
        gallery.claim(f"{name} keep it far below that", (chances[name] < shares - within).all())


def neutral_time(size, share: float = 1 / 12):
    """The diffusion estimate of the time until one of two neutral types is lost."""
    return -size * (K1 + K2) / BIRTHS * (share * np.log(share) + (1 - share) * np.log(1 - share))


def loss_times(settings: dict, **options) -> pd.DataFrame:
    """The mean time until either type is lost, from one mutant in twelve, with its error."""
    start = settings | at_capacity(1 / 12)
    found = abm.extinction("ideal-free", set=start, until=1e6, seed=1, **options).summary
    return found.assign(error=(found.mean_time_high - found.mean_time_low) / 3.92)


def draw_times(panel, places, found: pd.DataFrame, label: str, style: str = "o:") -> None:
    panel.errorbar(places, found.mean_time, 1.96 * found.error, fmt=style, ms=3, label=label)
    print(label, found.set_axis(places)[["mean_time", "error", "first_mutant"]].round(3), sep="\n")


def outlasts(longer, shorter) -> bool:
    """By more than two standard errors."""
    gap = longer.mean_time - shorter.mean_time
    return bool(np.all(gap > 2 * np.hypot(longer.error, shorter.error)))


def loss_against_size(gallery: Gallery) -> None:
    sizes = np.array(gallery.effort([5, 10, 20, 40], [5, 10, 20]))
    options = {"vary": {"size": sizes}, "replicates": gallery.effort(2500, 400), "theory": False}
    times = {name: loss_times(settings, **options) for name, settings in CASES.items()}
    figure, panel = gallery.panels()
    panel.plot(sizes, neutral_time(sizes), color="0.7")
    for name, found in times.items():
        draw_times(panel, sizes, found, name)
    panel.set(xscale="log", yscale="log", xlabel="size", ylabel="mean time to the first loss")
    panel.set_xticks(sizes, sizes)
    panel.set_xticks([], minor=True)
    panel.legend()
    gallery.save(figure, "loss")

    neutral, optimal, lagged, _ = times.values()
    gallery.value("neutral times", neutral.mean_time, neutral_time(sizes), ERRORS * neutral.error)
    gallery.claim("the mutant outlasts a neutral one", outlasts(optimal, neutral))
    gallery.claim("it lasts longer still if the residents lag", outlasts(lagged, optimal))


def loss_against_strategy(gallery: Gallery) -> None:
    """Why it outlasts one: with r1 = r2, every strategy has the same birth rate and drift."""
    strategies = [0, 0.1, 0.3, 0.5, 0.6, IDEAL, 0.75, 0.85, 1]
    options = {"size": 10, "replicates": gallery.effort(5000, 400), "theory": False}
    usual = loss_times({}, vary={"mutant.u": strategies}, **options)
    equal = loss_times({"r1": BIRTHS, "r2": BIRTHS}, vary={"mutant.u": strategies}, **options)
    figure, panel = gallery.panels()
    panel.axhline(neutral_time(10), color="0.7")
    draw_times(panel, strategies, usual, "r1 = 2, r2 = 0.6", "C1o:")
    draw_times(panel, strategies, equal, "r1 = r2 = 1.53", "ks:")
    panel.set(xlabel="mutant's u", ylabel="mean time to the first loss", ylim=(0, None))
    panel.legend()
    gallery.save(figure, "strategy")
    gallery.claim("slow turnover prolongs u = 0.1", outlasts(usual.iloc[1], equal.iloc[1]))


def master_equation(gallery: Gallery) -> None:
    """At small sizes the mean time can be had without simulation."""
    found = loss_times({}, size=10, replicates=gallery.effort(20_000, 1000)).iloc[0]
    what = f"mean time at size 10 (± {found.error:.2f})"
    gallery.value(what, found.mean_time, found.theory_mean_time, ERRORS * found.error)


def travellers(seeking: bool = True) -> abm.Scenario:
    """The two patches as places, under seasons that keep the sum of their capacities.

    Residents move to the better patch, or blindly. A mutant moves blindly, with the bias that
    leaves it in patch 1 for u of its time. The gap is the share of foragers in the wrong patch.
    """
    gain = "max(there(fitness(resident)) - fitness(resident), 0)"
    rates = {"resident": gain if seeking else 1, "mutant": "if(site == 0, 1 - u, u)"}
    moves = {
        f"{name}_moves": {"actor": name, "rate": f"speed * {rate}", "across": "actor"}
        for name, rate in rates.items()
    }
    tables = {
        "parameters": {"speed": 1, "swing": SWING, "u": MUTANT_U},
        "space": {"sites": 2, "values": {"r": [R1, R2], "usual": [K1, K2], "side": [1, -1]}},
        "species": {"forager": {}},
        "environment": {
            "K": f"usual + side * swing * sin(2 * pi * t / {YEAR})",
            "equal_fitness": "everywhere(K - forager) / everywhere(K / r)",
        },
        "events": {
            "birth": {"actor": "forager", "rate": "r", "offspring": 1},
            "crowding": {"actor": "forager", "rate": "r * forager / K", "dies": True},
            **moves,
        },
        "populations": {
            "resident": {"species": "forager", "density": "usual"},
            "mutant": {"species": "forager", "density": 0, "mutant": True},
        },
        "measures": {
            "gap": "everywhere(abs(forager - K * (1 - equal_fitness / r))) / (2 * forager)",
            "moves": "tally(resident_moves)",
            "births": "tally(birth)",
        },
        "run": {"until": 4 * YEAR, "points": 201},
    }
    return abm.Scenario(tables)


def gaps(scenario: abm.Scenario, speeds, **options) -> pd.DataFrame:
    """By speed, over the last two years: the mean gap, and the moves in a lifetime."""
    rows = abm.run(scenario, vary={"speed": speeds}, **options).measurements
    rows = rows[rows.time > 2 * YEAR].set_index(["measure", "speed"]).sort_index()
    values = rows["mean" if "mean" in rows else "mean_field"]
    moves, births = (values[name].groupby("speed").agg(np.ptp) for name in ("moves", "births"))
    found = pd.DataFrame({"gap": values["gap"].groupby("speed").mean(), "moves": moves / births})
    if "sd" in rows:  # a bound, since an average over time varies less than its terms do
        found["error"] = rows.sd["gap"].groupby("speed").mean() / np.sqrt(options["replicates"])
    return found


def fast_limits(u: float) -> tuple[float, float]:
    """Speed times the seekers' gap, and times the mutant's growth rate, at high speed.

    Both patches are then nearly full, and the difference in fitness between them is just what
    draws enough foragers from the shrinking one to fill the growing one.
    """
    angle = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    first, flow = K1 + SWING * np.sin(angle), SWING * np.cos(angle) * 2 * np.pi / YEAR
    second = K1 + K2 - first
    difference = flow / np.where(flow > 0, second, first)
    misplaced = abs(difference) / (R1 / first + R2 / second)
    return misplaced.mean() / (K1 + K2), np.mean((u - first / (K1 + K2)) * difference)


def gap_against_speed(gallery: Gallery, blind_panel, seeking_panel) -> None:
    speeds = gallery.effort([0.01, 0.1, 0.3, 1, 3, 6, 10, 30, 100, 300, 1000], [0.01, 1, 10, 1000])
    replicates, found = gallery.effort(400, 20), {}
    for name, panel in ("blind", blind_panel), ("seeking", seeking_panel):
        scenario = travellers(seeking=name == "seeking")
        found[name, np.inf] = gaps(scenario, speeds, method="ode")
        panel.plot(found[name, np.inf].gap, "k", label="mean field")
        affordable = [each for each in speeds if name == "seeking" or each <= 10]
        for size, swing in gallery.effort(((10, SWING), (100, SWING), (10, 0)), ((10, SWING),)):
            options = {"size": size, "replicates": replicates * 10 // size, "seed": 1}
            rows = gaps(scenario, affordable, set={"swing": swing}, **options)
            found[name if swing else f"{name}, no seasons", size] = rows
            label = f"{size * (K1 + K2):,} foragers" + ("" if swing else ", no seasons")
            panel.errorbar(rows.index, rows.gap, 2 * rows.error, fmt="o:", ms=3, label=label)
        panel.set(xscale="log", yscale="log", ylim=(3e-5, 0.3), xlabel="speed")
        panel.set(title=f"{name.capitalize()} residents", ylabel="share in the wrong patch")
    blind_panel.legend()
    print(pd.concat(found, names=["residents", "size"]).round(5).to_string())

    seeking, blind, few = found["seeking", np.inf], found["blind", np.inf], found["seeking", 10]
    gallery.claim("faster seekers are nearer to ideal", seeking.gap.is_monotonic_decreasing)
    gallery.claim(
        "the gap passes 1% between speeds 1 and 10", seeking.gap[1] > 0.01 > seeking.gap[10]
    )
    limit, _ = fast_limits(MUTANT_U)
    gallery.value("speed times the gap, at 1000", 1000 * seeking.gap[1000], limit, 0.02 * limit)
    gallery.value("fast blind movers split evenly", blind.gap[1000], IDEAL - 1 / 2, 0.01)
    gallery.claim("which is worse than hardly moving", blind.gap[1000] > 2 * blind.gap[0.01])
    astray, error = few.loc[1000, ["gap", "error"]] * 10 * (K1 + K2)
    whole = 1 / 4 - ERRORS * error < astray < 1  # rounding to whole animals costs a quarter
    gallery.claim(f"of 120 fast seekers, {astray:.2f} are astray, less than one", whole)


def mutant_against_speed(gallery: Gallery, panel) -> None:
    speeds = gallery.effort([0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100], [1, 100])
    habits = gallery.effort([MUTANT_U, IDEAL, 0.9], [MUTANT_U, 0.9])
    rows = abm.stability(travellers(), vary={"u": habits, "speed": speeds}).summary
    growth = rows.pivot(index="speed", columns="u", values="fitness.mutant")
    print(growth.round(5))
    panel.axhline(0, color="0.7")
    for u, colour in zip(habits, ("C3", "C4", "C5"), strict=False):
        panel.plot(growth[u], color=colour, label=f"u = {u:.2g}")
    panel.set(xscale="log", xlabel="speed", ylabel="growth rate when rare")
    panel.set(title="A mutant among seekers, mean field")
    panel.legend()

    limits = [fast_limits(u)[1] for u in habits]
    gallery.value("speed times its growth rate, at 100", 100 * growth.loc[100], limits, 0.002)
    gallery.claim("the paper's mutant declines at every speed", (growth[MUTANT_U] < 0).all())
    gallery.claim("one with u = 0.9 invades fast seekers", growth.loc[100, 0.9] > 0)
    calm = abm.stability(travellers(), set={"swing": 0}, vary={"speed": [1, 100]}).summary
    gallery.value("without seasons the mutant is neutral", calm["fitness.mutant"], 0, 1e-6)


def real_movement(gallery: Gallery) -> None:
    """How fast must foragers be, if they have to travel?"""
    figure, (blind, seeking, mutant) = gallery.panels(1, 3)
    gap_against_speed(gallery, blind, seeking)
    mutant_against_speed(gallery, mutant)
    gallery.save(figure, "speed")


if __name__ == "__main__":
    main(
        __file__,
        figure_1,
        optimal_strategy,
        three_patches,
        fixed_strategies,
        evolution_finds_it,
        fixation_under_noise,
        loss_against_size,
        loss_against_strategy,
        master_equation,
        real_movement,
    )
