"""Other simulators on a network. Each gives counts by replicate, time and species."""

import os
import sys
from collections import Counter
from pathlib import Path

import gillespy2
import libsbml
import numpy as np
import rebop
import roadrunner

from analysis.benchmark.networks import Network, total_rate
from analysis.benchmark.timing import Contender

# GillesPy2 builds its C++ solvers with the scons that is installed beside this Python.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def _smooth_switch(gain: str) -> str:
    """For formula languages without comparisons; exact, as the gain is a whole number."""
    return f"(0.5 + 0.5 * {gain} / ({gain} * {gain} + 0.000000000000000001) ^ 0.5)"


def with_rebop(network: Network) -> Contender:
    system = rebop.Gillespie()
    for each in network.reactions:
        rate = each.rate
        if isinstance(rate, str):
            rate = rate.format(switch=_smooth_switch(network.gain))
        system.add_reaction(rate, list(each.reactants), list(each.products))

    def simulate(count: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        runs = [
            system.run(network.start, network.until, network.points - 1, rng=rng)
            for _ in range(count)
        ]
        return np.array([[run[name].values for name in network.start] for run in runs]).swapaxes(
            1, 2
        )

    return simulate


def _sbml(network: Network) -> str:
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    habitat = model.createCompartment()
    habitat.setId("habitat")
    habitat.setSize(1)
    for name, count in network.start.items():
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("habitat")
        species.setInitialAmount(count)
        species.setHasOnlySubstanceUnits(True)
    switch = f"piecewise(1, {network.gain} > 0, 0, {network.gain} < 0, 0.5)"
    for number, each in enumerate(network.reactions):
        reaction = model.createReaction()
        reaction.setId(f"r{number}")
        reaction.setReversible(False)
        for names, create in (
            (each.reactants, reaction.createReactant),
            (each.products, reaction.createProduct),
        ):
            for name in names:
                create().setSpecies(name)
        law = libsbml.parseL3Formula(total_rate(each).format(switch=switch))
        reaction.createKineticLaw().setMath(law)
    return str(libsbml.writeSBMLToString(document))


def with_roadrunner(network: Network) -> Contender:
    runner = roadrunner.RoadRunner(_sbml(network))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = list(network.start)

    def simulate(count: int, seed: int) -> np.ndarray:
        runner.integrator.seed = seed
        runs = []
        for _ in range(count):
            runner.reset()
            runs.append(np.array(runner.simulate(0, network.until, network.points)))
        return np.array(runs)

    return simulate


def with_gillespy(network: Network, leaping: float | None = None) -> Contender:
    """Its C++ exact solver or, given a tolerance, its C++ tau-leap solver."""
    model = gillespy2.Model()
    for name, count in network.start.items():
        model.add_species(gillespy2.Species(name, count, mode="discrete"))
    for number, each in enumerate(network.reactions):
        rate = total_rate(each).format(switch=_smooth_switch(network.gain)).replace("^", "**")
        sides = dict(Counter(each.reactants)), dict(Counter(each.products))
        model.add_reaction(gillespy2.Reaction(f"r{number}", *sides, propensity_function=rate))
    model.timespan(np.linspace(0, network.until, network.points))
    solver = (gillespy2.TauLeapingCSolver if leaping else gillespy2.SSACSolver)(model=model)
    options = {"tau_tol": leaping} if leaping else {}

    def simulate(count: int, seed: int) -> np.ndarray:
        runs = solver.run(number_of_trajectories=count, seed=seed, **options)
        return np.array([[run[name] for name in network.start] for run in runs]).swapaxes(1, 2)

    return simulate
