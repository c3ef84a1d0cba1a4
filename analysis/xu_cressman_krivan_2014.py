"""Xu, Cressman and Křivan (2014): prey and predators that either roam or sit still."""

from itertools import product

import numpy as np
import pandas as pd
from gallery import COLOURS, ERRORS, Gallery, main, mean_field
from scipy.integrate import trapezoid
from scipy.signal import find_peaks
from scipy.special import rel_entr

import abm

DYNAMICS = {"replicator": "mobility", "smoothed best response": "mobility-logit"}
STATE = ["x", "y", "θx", "θy"]  # prey, predators, and the mobile share of each
WEAK_DOMINANT, WEAK_MIXED = {"K": 1, "mu": 0.9, "c": 0.4}, {"K": 1, "mu": 0.6, "c": 0.5}
HORIZON = 500  # how long finite populations are followed
SITE = 30  # the size of one site in space


def start(x, y, mobile_x, mobile_y):
    """Settings for a state in the paper's variables."""
    return {
        "prey_mobile.density": x * mobile_x,
        "prey_sessile.density": x * (1 - mobile_x),
        "predator_mobile.density": y * mobile_y,
        "predator_sessile.density": y * (1 - mobile_y),
    }


def course(scenario, until, **options):
    """The mean field, with the paper's variables too."""
    path = mean_field(scenario, until=until, points=20 * until + 1, **options)
    x, y = path.prey_mobile + path.prey_sessile, path.predator_mobile + path.predator_sessile
    return path.assign(x=x, y=y, θx=path.prey_mobile / x, θy=path.predator_mobile / y)


def interior(scenario):
    """The mixed equilibrium: eq. 15 if h = 0, and eq. 28 if alpha_MM = alpha_SS = 0."""
    p = scenario.to_dict()["parameters"]
    mm, ms, sm, ss = (p[f"alpha_{pair}"] for pair in ("MM", "MS", "SM", "SS"))
    spread = sm - mm + ms - ss
    x = p["mu"] * spread / ((ms * sm - ss * mm) * (p["c"] - p["mu"] * p["h"]))
    y = p["r"] * p["c"] * x * (1 - x / p["K"]) / p["mu"]
    return np.array([x, y, (ms - ss) / spread, (sm - ss) / spread])


def strategies_alone(scenario, sharpness=None):
    """Nobody is born or dies. Individuals copy the better mode, or with `sharpness` use logit."""
    tables = scenario.to_dict()
    events, p = tables["events"], tables["parameters"]
    environment = {pair: events[f"predation_{pair}"]["rate"] for pair in ("MM", "MS", "SM", "SS")}
    environment["prey_gain"] = "predator_mobile * (MS - MM) + predator_sessile * (SS - SM)"
    environment["predator_gain"] = "c * (prey_mobile * (MM - SM) + prey_sessile * (MS - SS))"
    switches = {}
    for species, (old, new, sign) in product(
        ("prey", "predator"), (("sessile", "mobile", 1), ("mobile", "sessile", -1))
    ):
        old, new, gain = f"{species}_{old}", f"{species}_{new}", f"{sign} * {species}_gain"
        copying = f"max(0, {gain}) * {new} / {species}"
        logit = f"{new} / ({new} + {old} * exp(-{sharpness} * {gain}))"
        switches[f"to_{new}"] = {
            "actor": old,
            "becomes": new,
            "rate": logit if sharpness else copying,
        }
    used = {key: p[key] for key in p if key in ("c", "h") or key.startswith("alpha")}
    changes = {"parameters": used, "environment": environment, "events": switches, "presets": {}}
    return abm.Scenario(tables | changes)


def fixed_densities_or_strategies(gallery: Gallery):
    """Fig. 1."""
    scenario = abm.load("mobility")
    x, y, *mixed = rest = interior(scenario)
    figure, axes = gallery.panels(1, 3)
    kept = []
    for axis, sharpness, shares in (axes[0], None, (0.6, 0.75, 0.9)), (axes[1], 20, (0.9,)):
        for share in shares:
            path = course(strategies_alone(scenario, sharpness), 60, set=start(x, y, share, 0.5))
            axis.plot(path.θx, path.θy, linewidth=0.8)
        shares = path[["θx", "θy"]].to_numpy()
        distance = (rel_entr(mixed, shares) + rel_entr(1 - rest[2:], 1 - shares)) @ [x, y]
        kept.append(distance[-1] / distance[0])
        axis.set(xlabel="θx", ylabel="θy", xlim=(0, 1), ylim=(0, 1))
    gallery.value("1a: the replicator conserves relative entropy to the mixture", kept[0], 1, 1e-5)
    gallery.claim(f"1b: the best response spirals in, to {kept[1]:.2g} of it", kept[1] < 0.01)
    path = course(scenario, 300, set=start(1, 1, *mixed) | {"u": 0, "v": 0})
    gallery.value("1c: fixed strategies lead to eq. 15", path[STATE].iloc[-1], rest, 1e-5)
    axes[2].plot(path.x, path.y, linewidth=0.8)
    axes[2].set(xlabel="prey", ylabel="predators")
    for axis, title in zip(axes, [*DYNAMICS, "fixed strategies"], strict=True):
        axis.set(title=title)
    gallery.save(figure, "fig1")


def dominance_and_weak_predators(gallery: Gallery):
    """Figs 2 and 4, and rows 1, 2 and 4 of table 2."""
    figure, axes = gallery.panels(2, 3)
    for (label, name), row in zip(DYNAMICS.items(), axes, strict=True):
        path = course(name, 600, preset="dominant")
        gallery.value(f"{label}, row 1: eq. 17", path[STATE].iloc[-1], [0.2, 58 / 45, 0, 1], 1e-3)
        row[0].plot(path.x, path.y, linewidth=0.6)
        row[0].set(title=f"Fig. 2a, {label}", xlabel="prey", ylabel="predators")
        weak = ("2b-d", 2, "dominant", WEAK_DOMINANT), ("4", 4, None, WEAK_MIXED)
        for axis, (panel, number, preset, settings) in zip(row[1:], weak, strict=True):
            ends = []
            for x, share in product((0.3, 1.5), (0.2, 0.5, 0.8)):
                path = course(name, 80, preset=preset, set=settings | start(x, 0.5, share, 0.4))
                axis.plot(path.prey_mobile, path.prey_sessile, color=COLOURS[0], linewidth=0.8)
                ends.append(path[["x", "y"]].iloc[-1])
            distance = np.abs(np.array(ends) - [1, 0]).max()
            gallery.value(f"{label}, row {number}: distance from (K, 0)", distance, 0, 1e-3)
            axis.plot([0, 1], [1, 0], "k:")
            inset = axis.inset_axes((0.76, 0.74, 0.24, 0.26), xlabel="time", ylabel="y", yticks=[])
            inset.plot(path.y.loc[:20], color=COLOURS[1])
            axis.set(title=f"Fig. {panel}", xlabel="mobile prey", ylabel="sessile prey")
    gallery.save(figure, "figs2_4")


def slow_convergence(gallery: Gallery):
    """Fig. 3, and row 3 of table 2."""
    figure, axes = gallery.panels(2, 3)
    rest, until = interior(abm.load("mobility")), gallery.effort(2000, 200)
    for (label, name), row in zip(DYNAMICS.items(), axes, strict=True):
        (point,) = mixed_equilibria(name)
        real_parts = np.sort(np.array(point["eigenvalues"])[:, 0])
        gallery.value(f"{label}: two eigenvalues are imaginary", real_parts[2:], 0, 1e-7)
        path = course(name, until)
        swings = [abs(path.θx.loc[t - 20 : t] - rest[2]).max() for t in (until / 10, until)]
        print(f"{label}: θx swings by {np.round(swings, 4)} at t = {until / 10:g} and {until}")
        gallery.claim(f"{label}: the swings shrink", swings[1] < swings[0])
        means = path[STATE].loc[until / 2 :].mean()
        gallery.value(f"{label}: late averages are eq. 15", means, rest, 0.01)
        for axis, key in zip(row, ("x", "θx", "θy"), strict=True):
            axis.plot(path[key].loc[:400], linewidth=0.4)
            axis.set(xlabel="time", ylabel=key, title=label)
    gallery.save(figure, "fig3")


def mixed_equilibria(scenario, **options):
    points = abm.stability(scenario, **options).equilibria
    return [each for each in points if min(each["densities"].values()) > 0]


def handling_time_with_dominance(gallery: Gallery):
    """Fig. 5 and table 3, from starts near the planes of sessile and of mobile prey."""
    table = {  # h: the table's row, then the outcomes from the two starts
        0.1: ("strong", "sessile equilibrium", "sessile equilibrium"),
        0.4: ("intermediate", "sessile equilibrium", "mobile equilibrium"),
        1.0: ("intermediate", "sessile cycle", "mobile cycle"),
        2.15: ("weak", "no predators", "mobile equilibrium"),
        2.4: ("very weak", "no predators", "no predators"),
    }
    values = np.union1d([*table], np.linspace(0, 2.4, gallery.effort(61, 7)).round(2))
    figure, axis = gallery.panels()
    for place, (mode, share) in enumerate((("sessile", 0.001), ("mobile", 0.999)), 1):
        near = start(1, 1, share, 0.999)
        result = abm.bifurcate("mobility", preset="handling", set=near, vary={"h": values})
        rows = result.summary.set_index(["population", "h"])
        prey = rows.loc["prey_mobile", ["low", "high"]] + rows.loc["prey_sessile", ["low", "high"]]
        axis.plot(
            prey, ".", color=COLOURS[place - 1], markersize=4, label=[f"from {mode} prey", None]
        )
        for h, expected in table.items():
            at = rows.xs(h, level="h")
            winner = at.high.filter(like="prey").idxmax().removeprefix("prey_")
            found = (
                f"{winner} {at.kind.iloc[0]}" if at.high.predator_mobile > 1e-6 else "no predators"
            )
            gallery.claim(
                f"h = {h} ({expected[0]}), from {mode} prey: {found}", found == expected[place]
            )
    thresholds = np.array([each["at"] for each in result.thresholds])
    printed = [0.208, 0.5, 0.59, 1.55, 1.67, 2.14, 2.17]
    nearest = [thresholds[abs(thresholds - each).argmin()] for each in printed]
    gallery.value("the thresholds", nearest, printed, 0.005)
    axis.vlines(nearest, 0, 4.3, color="grey", linewidth=0.5, linestyle=":")
    axis.set(xlabel="handling time h", ylabel="least and most prey")
    axis.legend()
    gallery.save(figure, "fig5")


def handling_time_at_fixed_densities(gallery: Gallery):
    """Fig. 6a and b."""
    scenario = abm.load("mobility", preset="specialist").set({"h": 0.25})
    x, y, *_ = interior(scenario)
    figure, axes = gallery.panels(1, 2)
    least = {}
    for axis, label, sharpness in zip(axes, DYNAMICS, (None, 1), strict=True):
        for share in 0.6, 0.99:
            path = course(strategies_alone(scenario, sharpness), 300, set=start(x, y, share, 0.46))
            axis.plot(path.θx, path.θy, linewidth=0.5)
            least[sharpness, share] = path.θx.loc[200:].min()
        axis.set(title=label, xlabel="θx", ylabel="θy")
    gallery.value("6a: the replicator nears the boundary", least[None, 0.6], 0, 1e-6)
    gallery.value("6b: one cycle from inside and outside", least[1, 0.6], least[1, 0.99], 1e-3)
    gallery.save(figure, "fig6ab")


def draw_extremes(axes, scenario, key, values, until):
    """The local maxima and minima of x and of θx, over the second half of each run."""
    for value in values:
        path = course(scenario, until, set={key: value}).loc[until / 2 :]
        for axis, name in zip(axes, ("x", "θx"), strict=True):
            series = path[name].to_numpy()
            for sign, colour in (1, COLOURS[0]), (-1, COLOURS[1]):
                turns = series[find_peaks(sign * series, prominence=1e-6)[0]]
                axis.plot(np.full(len(turns), value), turns, ".", color=colour, markersize=1.5)
            if not len(turns):  # too slow to turn, or at rest
                axis.plot(value, series[-1], ".", color="grey", markersize=3)
            axis.set(xlabel=key, ylabel=name)


def handling_time_without_dominance(gallery: Gallery):
    """Fig. 6c to f."""
    figure, axes = gallery.panels(2, 2)
    values = gallery.effort([*np.linspace(0.05, 0.9, 18), *np.linspace(1, 3.2, 12)], [0.3, 1, 2])
    for (label, name), row in zip(DYNAMICS.items(), axes, strict=True):
        scenario = abm.load(name, preset="specialist")
        draw_extremes(row, scenario, "h", values, gallery.effort(600, 60))
        row[0].set(title=label)
    for h in gallery.effort((0.1, 1, 3.09, 3.1), (3.09, 3.1)):
        found = mixed_equilibria("mobility", preset="specialist", set={"h": h})
        stable = [each["stable"] for each in found]
        gallery.claim(f"h = {h}: mixtures stable? {stable}", stable == [False] * (h < 3.094))
    gallery.save(figure, "fig6cf")


def predators_come_back(gallery: Gallery):
    """The paper reports that the replicator loses its predators for 1.41 < h < 3.09."""
    for h, until in gallery.effort(((1.41, 2000), (1.5, 2000), (2, 4000)), ((1.5, 400),)):
        y = course("mobility", until, preset="specialist", set={"h": h}).y
        last = y.index[y > 1][-1]
        dip = y.loc[:last].min()
        gallery.claim(
            f"h = {h}: they fall to {dip:.0e}, and exceed 1 at t = {last:.0f}", dip < 1e-3
        )
        y = course("mobility-logit", until // 4, preset="specialist", set={"h": h}).y
        gallery.claim(f"h = {h}: the best response dips less, to {y.min():.2g}", y.min() > dip)


def chaos(gallery: Gallery):
    """Fig. 7."""
    figure, axes = gallery.panels(2, 3)
    values = gallery.effort(np.arange(1, 26) / 20, [0.1, 0.4, 0.7])
    exponents = {}
    for (label, name), row in zip(DYNAMICS.items(), axes, strict=True):
        scenario = abm.load(name, preset="chaos")
        draw_extremes(row[:2], scenario, "alpha_MM", values, gallery.effort(400, 60))
        result = abm.bifurcate(
            scenario, vary={"alpha_MM": values}, until=gallery.effort(10000, 4000)
        )
        exponents[label] = result.summary.groupby("alpha_MM").lyapunov.first()
        row[2].plot(exponents[label], ".-")
        row[2].axhline(0, color="grey", linewidth=0.5)
        row[2].set(xlabel="alpha_MM", ylabel="largest Lyapunov exponent", ylim=(-0.01, 0.07))
        row[0].set(title=label)
    print(pd.DataFrame(exponents).round(4))
    replicator, smoothed = exponents.values()
    gallery.claim("the replicator is mostly chaotic", (replicator > 0.005).mean() > 0.5)
    gallery.claim("the best response is mostly not", (smoothed > 0.005).mean() < 0.5)
    gallery.save(figure, "fig7")


def lifetime(scenario, **options):
    """From the mixed equilibrium: the mean time to a loss, counting survivors as HORIZON."""
    rest = start(*interior(scenario))
    result = abm.extinction(scenario, set=rest, until=HORIZON, seed=1, theory=False, **options)
    time, survival = result.curve.time, result.curve.survival
    mean, square = trapezoid(survival, time), trapezoid(2 * time * survival, time)
    error = np.sqrt(max(square - mean**2, 0) / result.replicates)
    prey = sum(share for name, share in result.first.items() if name.startswith("prey"))
    return pd.Series({"time": mean, "error": error, "lost": result.probability, "prey": prey})


def draw_line(axis, at, rows, colour, label):
    """Where a marker is hollow, some runs outlived the horizon."""
    axis.errorbar(at, rows.time, 2 * rows.error, color=colour, label=label)
    faces = np.where(rows.lost < 1, "white", colour)
    axis.scatter(at, rows.time, 14, faces, edgecolors=colour, zorder=3)


def draw_lifetimes(axis, table, along, by):
    """A line for each value of `by`."""
    for (value, rows), colour in zip(table.groupby(level=by), COLOURS, strict=False):
        draw_line(axis, rows.index.get_level_values(along), rows, colour, f"{by} = {value:g}")
    axis.set(xlabel=along, xscale="log" if along == "size" else "linear", yscale="log")


def loss_without_handling(gallery: Gallery):
    """The first loss of a strategy, at fig. 3's equilibrium."""
    small = lifetime(abm.load("mobility"), size=100, replicates=10_000)
    gallery.value("size 100: mean time", small.time, 10.41, ERRORS * np.hypot(small.error, 0.02))
    replicates, sizes = gallery.effort(400, 20), gallery.effort((30, 100, 200, 300, 1000), (300,))
    table = pd.DataFrame(
        {
            (label, size): lifetime(abm.load(name), size=size, replicates=replicates)
            for (label, name), size in product(DYNAMICS.items(), sizes)
        }
    ).T
    print(table.round(2))
    replicator, smoothed = (table.loc[label, 300] for label in DYNAMICS)
    margin = ERRORS * np.hypot(replicator.error, smoothed.error)
    gallery.claim(
        "size 300: the best response lasts longer", smoothed.time > replicator.time + margin
    )


def loss_against_size_and_handling_time(gallery: Gallery):
    """The question that the paper's footnote 10 leaves open, for the predators of fig. 6."""
    sizes = gallery.effort((30, 100, 300, 1000, 3000), (100, 1000))
    handling = gallery.effort((0, 0.1, 0.3, 0.6, 1, 1.5, 2, 2.5, 3), (0, 1))
    replicates = gallery.effort(100, 12)
    figure, axes = gallery.panels(2, 3, sharey=True)
    for (label, name), row in zip(DYNAMICS.items(), axes, strict=True):
        strategy, species = {}, {}
        for h, size in product(handling, sizes):
            scenario = abm.load(name, preset="specialist").set({"h": h})
            strategy[h, size] = lifetime(scenario, size=size, replicates=replicates)
            if size <= 1000:
                species[h, size] = lifetime(
                    scenario, size=size, replicates=replicates, of=["prey", "predator"]
                )
        strategy, species = (
            pd.DataFrame(each).T.rename_axis(["h", "size"]) for each in (strategy, species)
        )
        both = pd.concat({"strategy": strategy, "species": species}, axis=1)
        print(label, both.round(2).to_string(), sep="\n")
        draw_lifetimes(row[0], strategy.query("h in (0, 0.1, 0.3, 1, 2)"), "size", by="h")
        draw_lifetimes(row[1], strategy, "h", by="size")
        draw_lifetimes(row[2], species, "h", by="size")
        row[0].set(title=f"{label}: a strategy", ylabel="mean time to loss")
        row[1].set(title="a strategy")
        row[2].set(title="a species")
        none, long = strategy.loc[0, 1000], strategy.loc[1, 1000]
        margin = ERRORS * np.hypot(none.error, long.error)
        gallery.claim(f"{label}: handling hastens the loss", long.time < none.time - margin)
    axes[0, 0].legend()
    axes[0, 1].legend()
    gallery.save(figure, "loss")


def on_a_torus(scenario, side, speed):
    """Every animal also steps to a neighbouring site at this rate, whatever its way of foraging."""
    tables = scenario.to_dict()
    moves = {
        f"{species}_disperses": {"actor": species, "rate": "speed", "across": "actor"}
        for species in ("prey", "predator")
    }
    changes = {
        "space": {"lattice": [side, side]},
        "parameters": tables["parameters"] | {"speed": speed},
        "events": tables["events"] | moves,
    }
    return abm.Scenario(tables | changes)


def outlasts(longer, shorter):
    return longer.time - shorter.time > ERRORS * np.hypot(longer.error, shorter.error)


def lifetimes_in_space(gallery: Gallery, scenario, axes, best):
    """Against speed on 16 sites, and against their number at the speed `best`.

    Returns the times by speed, the time of one site, and that of one site 16 times as large.
    """
    speeds = gallery.effort((0.001, 0.01, 0.03, 0.1, 0.3, 1, 5), (0.001, best, 1))
    sides, found = gallery.effort((2, 3, 4, 5), (4,)), {}
    for side, speed in sorted({*product([4], speeds), *product(sides, [best])}):
        torus = on_a_torus(scenario, side, speed)
        replicates = gallery.effort(200, 80 if speed == best else 20)
        found[side**2, speed] = lifetime(torus, size=SITE, replicates=replicates)
    for side in 1, *sides:
        replicates = gallery.effort(1000, 200)
        found[side**2, np.inf] = lifetime(scenario, size=SITE * side**2, replicates=replicates)
    table = pd.DataFrame(found).T.rename_axis(["sites", "speed"]).sort_index()
    print(table.round(2).to_string())

    by_speed, mixed = table.loc[16].drop(np.inf), table.xs(np.inf, level="speed")
    lines = [
        (axes[0], by_speed, COLOURS[0], "16 sites"),
        (axes[1], table.xs(best, level="speed"), COLOURS[0], f"speed {best}"),
        (axes[1], mixed, COLOURS[1], "as many, well mixed"),
    ]
    for axis, rows, colour, label in lines:
        draw_line(axis, rows.index, rows, colour, label)
    for sites, colour, label in (16, COLOURS[1], "as many, well mixed"), (1, "grey", "one site"):
        time, error = mixed.loc[sites, ["time", "error"]]
        axes[0].axhline(time, color=colour, label=label)
        axes[0].axhspan(time - 2 * error, time + 2 * error, color=colour, alpha=0.2, linewidth=0)
    axes[0].set(xlabel="speed", xscale="log", yscale="log", ylabel="mean time to loss")
    axes[1].set(xlabel="sites", xticks=mixed.index)
    axes[1].legend(loc="lower right")
    return by_speed, mixed.loc[1], mixed.loc[16]


def rescue_by_space(gallery: Gallery):
    """Do linked sites keep a strategy longer than one does, or than the same animals mixed?"""
    cases = {  # with a speed near the best, and whether it doubles the time of a mixed population
        "Fig. 3, h = 0": (abm.load("mobility"), 0.3, False),
        "Fig. 6, h = 1": (abm.load("mobility", preset="specialist").set({"h": 1}), 0.03, True),
    }
    figure, axes = gallery.panels(2, 2, sharey=True)
    for (label, (scenario, best, doubles)), row in zip(cases.items(), axes, strict=True):
        linked, alone, mixed = lifetimes_in_space(gallery, scenario, row, best)
        slow, middling, fast = linked.iloc[0], linked.loc[best], linked.iloc[-1]
        row[0].set(title=label)
        gallery.claim(f"{label}: 16 sites outlast one", outlasts(slow, alone))
        gallery.claim(f"speed {best} does better than 0.001", outlasts(middling, slow))
        gain = middling.time / mixed.time
        error = gain * np.hypot(middling.error / middling.time, mixed.error / mixed.time)
        gallery.claim(
            f"it lasts {gain:.2f} ± {error:.2f} times as long as the same animals mixed, "
            f"{'more' if doubles else 'less'} than twice",
            (gain - 2 if doubles else 2 - gain) > ERRORS * error,
        )
        margin = ERRORS * np.hypot(fast.error, mixed.error)
        gallery.value("fast movers last as if mixed", fast.time, mixed.time, margin)
    axes[1, 0].legend(loc="upper right")
    gallery.save(figure, "space")


if __name__ == "__main__":
    main(
        __file__,
        fixed_densities_or_strategies,
        dominance_and_weak_predators,
        slow_convergence,
        handling_time_with_dominance,
        handling_time_at_fixed_densities,
        handling_time_without_dominance,
        predators_come_back,
        chaos,
        loss_without_handling,
        loss_against_size_and_handling_time,
        rescue_by_space,
    )
