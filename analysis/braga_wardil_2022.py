"""Braga and Wardil (2022): two types of prey play one game for births and another for safety."""

from itertools import product

import numpy as np
from gallery import COLOURS, ERRORS, Gallery, main, mean_field

import abm

SCENARIO = "prey-games"
NAMES = ["A", "B", "predator"]
FIGURES = {"attractive": "Fig. 2", "aggressive": "Fig. 3", "passive": "Fig. 4"}
GAMES = {  # the signs of A's advantage among As, and among Bs
    "A dominates": (1, 1),
    "codominance": (1, -1),
    "coexistence": (-1, 1),
    "B dominates": (-1, -1),
}
PERSISTENT_CASES = [3, 4, 7, 9, 10, 11, 12, 13, 15]  # the blue cells of fig. 1


def parameters(scenario):
    return scenario.to_dict()["parameters"]


def conditions(a, b, c, d, a_prime, b_prime, c_prime, d_prime, K, beta, gamma):  # noqa: N803
    """The left sides of conditions (9) and (10)."""
    return np.array(
        [
            (b * d_prime - b_prime * d) * gamma * K + (b_prime / d_prime - 1) * beta,
            (c * a_prime - c_prime * a) * gamma * K + (c_prime / a_prime - 1) * beta,
        ]
    )


def invasion_fitnesses(stability):
    """A's growth rate when rare among B and the predator, and B's among A and the predator."""
    return np.array([stability.without[name]["fitness"] for name in "AB"])


def stable_mixtures(stability):
    """The stable equilibria at which A, B and the predator are all present."""
    rests = stability.rest_points
    densities = rests[rests.stable.eq(True)].filter(like="density").to_numpy()
    return densities[(densities > 0).all(axis=1)]


def persistence_conditions(gallery: Gallery):
    for preset in FIGURES:
        scenario = abm.load(SCENARIO, preset=preset)
        p = parameters(scenario)
        scale = p["gamma"] * p["K"] * np.array([p["d_prime"], p["a_prime"]])
        found = invasion_fitnesses(abm.stability(scenario)) * scale
        gallery.value(f"{preset}: scaled invasion fitnesses", found, conditions(**p), 1e-6)


def random_payoffs(rng, reproduction, predation):
    """Payoffs near the paper's, in which A has the advantages that define the two games."""
    births, risks = rng.uniform(1, 1.4, 2), rng.uniform(0.001, 0.0014, 2)
    a, b = births * (1 + rng.uniform(0.02, 0.3, 2) * GAMES[reproduction])
    a_prime, b_prime = risks * (1 - rng.uniform(0.02, 0.3, 2) * GAMES[predation])
    keys = "a", "b", "c", "d", "a_prime", "b_prime", "c_prime", "d_prime"
    return dict(zip(keys, [a, b, *births, a_prime, b_prime, *risks], strict=True))


def sixteen_combinations(gallery: Gallery):
    """Fig. 1, from random payoffs in each cell."""
    rng, draws = np.random.default_rng(1), gallery.effort(40, 6)
    mutual, stable, agreed = np.zeros(16, int), np.zeros(16, int), True
    for case, games in enumerate(product(GAMES, GAMES)):
        for _ in range(draws):
            scenario = abm.load(SCENARIO, preset="aggressive").set(random_payoffs(rng, *games))
            result = abm.stability(scenario)
            invades = invasion_fitnesses(result) > 0
            agreed &= all(invades == (conditions(**parameters(scenario)) > 0))
            mutual[case] += all(invades)
            stable[case] += len(stable_mixtures(result)) > 0
    cases = np.arange(1, 17)
    print(f"of {draws} draws, each type invades the other in {mutual}")
    print(f"of {draws} draws, there is a stable mixture in {stable}")
    gallery.claim(f"(9) and (10) say who invades in all {16 * draws} draws", agreed)
    persistent = cases[mutual > 0].tolist()
    gallery.claim(
        f"both invade only in blue cells: {persistent}", {*persistent} <= {*PERSISTENT_CASES}
    )
    gallery.claim("both always invade in case 11", 11 in cases[mutual == draws])

    figure, axes = gallery.panels(1, 2, sharey=True)
    titles = "Each type invades the other", "There is a stable mixture"
    for axis, counts, title in zip(axes, (mutual, stable), titles, strict=True):
        axis.imshow(counts.reshape(4, 4), cmap="Blues", vmin=0, vmax=1.7 * draws, aspect="auto")
        for case, count in enumerate(counts):
            axis.text(case % 4, case // 4, f"{count}/{draws}", ha="center", va="center")
            axis.text(case % 4 - 0.45, case // 4 - 0.42, case + 1, va="top", size=6)
        axis.set_xticks(range(4), GAMES, rotation=25, ha="right")
        axis.set(title=title, xlabel="predation game")
    axes[0].set_yticks(range(4), GAMES)
    axes[0].set(ylabel="reproduction game")
    gallery.save(figure, "fig1")


def mixture_in_a_grey_cell(gallery: Gallery):
    """Fig. 1's caption rules out coexistence in case 14, but the conditions are only sufficient."""
    births = {"a": 0.4, "b": 1.5, "c": 0.65, "d": 1.75, "K": 6000}
    risks = {"a_prime": 0.0003, "b_prime": 0.0014, "c_prime": 0.0011, "d_prime": 0.00055}
    scenario = abm.load(SCENARIO, preset="aggressive").set(births | risks)
    mixtures = stable_mixtures(abm.stability(scenario))
    gallery.claim(f"case 14 can have a stable mixture: {mixtures.round(1)}", len(mixtures) == 1)
    gallery.claim("though (9) fails there", conditions(**parameters(scenario))[0] < 0)


def effective_game(gallery: Gallery):
    """Eq. 8: predators change the class of the game that the prey play."""
    figure, axes = gallery.panels(1, 3, sharey=True)
    predators = np.arange(0, 2800, 10)
    for axis, preset in zip(axes, FIGURES, strict=True):
        p = parameters(abm.load(SCENARIO, preset=preset))
        births = np.array([p["a"] - p["c"], p["b"] - p["d"]])
        risks = np.array([p["a_prime"] - p["c_prime"], p["b_prime"] - p["d_prime"]])
        print(f"{preset}: A's advantage among As, Bs changes sign at {births / risks} predators")
        path = mean_field(SCENARIO, preset=preset, until=300, points=6001)
        share = path.A / (path.A + path.B)
        advantages = births - np.outer(path.predator, risks)
        replicator = share * advantages[:, 0] + (1 - share) * advantages[:, 1]
        found = np.gradient(np.log(path.A / path.B), path.index, edge_order=2)
        gallery.value(f"{preset}: distance from eq. 7", abs(found - replicator).max(), 0, 1e-3)

        signs = np.sign(births - np.outer(predators + 5, risks))
        for (game, pattern), colour in zip(GAMES.items(), COLOURS, strict=False):
            if (inside := (signs == pattern).all(axis=1)).any():
                low, high = predators[inside][[0, -1]]
                axis.axhspan(low, high + 10, color=colour, alpha=0.15, linewidth=0)
                axis.text(0.98, low + 20, game, ha="right", va="bottom")
        axis.plot(share, path.predator, color="black", linewidth=0.8)
        axis.plot(share.iloc[-1], path.predator.iloc[-1], "o", color="black", clip_on=False)
        axis.set(title=preset, xlabel="A's share of the prey", xlim=(0, 1), ylim=(0, 2800))
    axes[0].set(ylabel="predators")
    gallery.save(figure, "effective_game")


def three_examples(gallery: Gallery):
    """Figs 2 to 4, and what the text says of them."""
    ends = {each: mean_field(SCENARIO, preset=each).iloc[-1] for each in FIGURES}
    gallery.value("fig. 2 ends mixed", ends["attractive"], [536.170, 311.240, 882.834], 0.01)
    gallery.value("fig. 3 ends with A", ends["aggressive"], [1000, 0, 900], 0.01)
    gallery.value("fig. 4 ends with B", ends["passive"], [0, 909.091, 1008.264], 0.01)
    fall = 1 - ends["aggressive"].predator / ends["passive"].predator
    gallery.value("catching B more easily costs predators a tenth", fall, 0.1, 0.01)

    p, end = parameters(abm.load(SCENARIO, preset="attractive")), ends["attractive"]
    shares = np.array([end.A, end.B]) / (end.A + end.B)
    payoffs = np.array([[p["a_prime"], p["b_prime"]], [p["c_prime"], p["d_prime"]]])
    mixed, alone = payoffs @ shares, payoffs.diagonal()
    print(f"fig. 2: the average prey is caught at {shares @ mixed:.6f}")
    gallery.claim(
        f"fig. 2: each is caught less mixed, {mixed}, than alone, {alone}", all(mixed < alone)
    )

    for game, equal, share in (
        ("reproduction", {f"{key}_prime": 0.0013 for key in "abcd"}, 2 / 3),
        ("predation", dict.fromkeys("abcd", 1.2), 0),
    ):
        end = mean_field(SCENARIO, preset="aggressive", set=equal).iloc[-1]
        gallery.value(f"fig. 3, {game} game alone: A's share", end.A / (end.A + end.B), share, 1e-4)


def examples_under_noise(gallery: Gallery):
    """Figs 2 to 4 again, with whole animals."""
    figure, axes = gallery.panels(1, 3, sharey=True)
    replicates = gallery.effort(500, 30)
    for axis, (preset, label) in zip(axes, FIGURES.items(), strict=True):
        scenario = abm.load(SCENARIO, preset=preset)
        runs = abm.run(scenario, until=400, points=801, replicates=replicates, seed=2, theory=False)
        counts = runs.trajectories.pivot(index=["replicate", "time"], columns="population")["count"]
        lost = (counts.xs(400, level="time") == 0).mean()
        print(f"{preset}: share of {replicates} runs that lost each by t = 400:", lost.to_dict())
        path = mean_field(scenario, until=400, points=801)
        print(
            f"{preset}: the mean field's least, up to t = 30:",
            path.loc[:30].min().round(2).to_dict(),
        )
        for name, colour in zip(NAMES, COLOURS, strict=False):
            axis.plot(counts[name].unstack(0).iloc[:, :5], color=colour, alpha=0.25, linewidth=0.5)
            axis.plot(path[name], color=colour, label=name)
        axis.set(title=f"{label}: {preset}", xlabel="time", yscale="log", ylim=(0.5, 1e4))
    axes[0].set(ylabel="individuals")
    axes[0].legend(loc="lower right")
    gallery.save(figure, "figs2-4")


def invasion_against_number_introduced(gallery: Gallery):
    """As join B and the predator at their equilibrium. How often do they succeed?"""
    figure, axes = gallery.panels(1, 3, sharey=True)
    few = gallery.effort([1, 2, 5, 10, 20, 50, 100], [1, 10, 50])
    many = gallery.effort([300, 600, 1000, 1400, 1800, 2500, 4000, 8000], [300, 1800, 8000])
    questions = {  # where the types coexist, A cannot be asked to take over
        "attractive": ("A reaches 200", few, {"target": 200}),
        "aggressive": ("A replaces B", few, {"fixation": True}),
        "passive": ("A replaces B", many, {"fixation": True}),
    }
    tables = {}
    for axis, (preset, (goal, numbers, options)) in zip(axes, questions.items(), strict=True):
        tables[preset] = table = abm.invade(
            SCENARIO,
            preset=preset,
            settle=True,
            vary={"A.count": numbers},
            replicates=gallery.effort(2000, 200),
            seed=3,
            **options,
        ).summary.set_index("A.count")
        shown = ["probability", "low", "high", "theory_branching", "mean_field_established"]
        print(preset, table[shown].to_string(), sep="\n")
        margins = table.probability - table.low, table.high - table.probability
        axis.errorbar(numbers, table.probability, margins, fmt="o", markersize=3, label="simulated")
        axis.plot(table.theory_branching, label="branching process")
        axis.plot(table.mean_field_established, "k_", markersize=9, label="mean field")
        axis.set(title=f"{preset}: {goal}", xlabel="As introduced", xscale="log")
        axis.set_xticks(numbers[::2], numbers[::2])
        axis.minorticks_off()
    axes[0].set(ylabel="probability")
    axes[1].legend(loc="center left")
    gallery.save(figure, "invasion")

    for preset in "attractive", "aggressive":
        one = tables[preset].loc[1]
        error = np.sqrt(one.theory_branching * (1 - one.theory_branching) / one.replicates)
        gallery.value(f"{preset}: one A", one.probability, one.theory_branching, ERRORS * error)
        gallery.claim(f"{preset}: in the mean field one A is enough", one.mean_field_established)


def in_spells(flips: float, lean: float = 2000) -> abm.Scenario:
    """Fig. 2 from its mixture, with K flipping at random between `lean` and 20,000 less that."""
    mixture = {"A.density": 536, "B.density": 311, "predator.density": 883}
    tables = abm.load(SCENARIO, preset="attractive").set(mixture | {"K": 20_000 - lean}).to_dict()
    return abm.Scenario(tables | {"interventions": [{"rate": flips, "set": {"K": "20000 - K"}}]})


def good_and_bad_spells(gallery: Gallery):
    """Beyond the paper: does the coexistence of fig. 2 survive a random environment?"""
    rates = gallery.effort([0.01, 0.1, 0.3, 1, 3, 30], [0.1, 30])
    replicates, until = gallery.effort(300, 30), 400
    figure, axes = gallery.panels(1, 2)

    def losing_a_type(scenario):
        options = {"until": until, "points": 2, "replicates": replicates, "seed": 4}
        runs = abm.run(scenario, theory=False, **options).trajectories
        last = runs[(runs.time == until) & runs.population.isin(["A", "B"])]
        return (last.groupby("replicate")["count"].min() == 0).mean()

    def steady_fitnesses(capacity):
        scenario = abm.load(SCENARIO, preset="attractive").set({"K": capacity})
        return invasion_fitnesses(abm.stability(scenario))

    results = [abm.stability(in_spells(each)) for each in rates]
    fitnesses = np.array([invasion_fitnesses(each) for each in results])
    lows = np.array([[each.without[n]["fitness_interval"][0] for n in "AB"] for each in results])
    lost, calm = (
        np.array([losing_a_type(in_spells(e)) for e in rates]),
        losing_a_type(in_spells(0, 1e4)),
    )
    print(f"at a steady K, {calm:.4f} of {replicates} runs lose a type")
    print("flips, fitness of A and of B, share of runs that lose a type:")
    print(np.column_stack([rates, fitnesses, lost]).round(4))
    print("steady at 2,000, 10,000, 18,000:", [steady_fitnesses(e) for e in (2000, 1e4, 18_000)])
    harmonic = steady_fitnesses(2 / (1 / 2000 + 1 / 18_000))
    margin = 2 * (fitnesses - lows)[-1]
    gallery.value("fast spells act as the harmonic mean of K", fitnesses[-1], harmonic, margin)
    gallery.claim("each type invades the other at every rate", (lows > 0).all())
    gallery.claim("yet spells make the loss of a type far likelier", (lost > calm + 0.1).all())

    for column, name in enumerate("AB"):
        margins = (fitnesses - lows)[:, column]
        axes[0].errorbar(rates, fitnesses[:, column], margins, fmt="o-", markersize=3, label=name)
        axes[0].axhline(steady_fitnesses(1e4)[column], color=COLOURS[column], linestyle=":")
    axes[0].axhline(0, color="black", linewidth=0.6)
    axes[0].set(ylabel="growth rate when rare", title="At infinite size")
    axes[0].legend()
    margins = 1.96 * np.sqrt(lost * (1 - lost) / replicates)
    axes[1].errorbar(rates, lost, margins, fmt="o-", markersize=3, color="black")
    axes[1].axhline(calm, color="black", linestyle=":")
    axes[1].set(ylabel=f"share that lose A or B by t = {until}", title="With whole animals")
    for axis in axes:
        axis.set(xlabel="flips per unit of time", xscale="log")
    gallery.save(figure, "spells")


if __name__ == "__main__":
    main(
        __file__,
        persistence_conditions,
        sixteen_combinations,
        mixture_in_a_grey_cell,
        effective_game,
        three_examples,
        examples_under_noise,
        invasion_against_number_introduced,
        good_and_bad_spells,
    )
