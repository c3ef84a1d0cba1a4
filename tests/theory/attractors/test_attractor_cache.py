import abm
from abm.scenario.scenario import spec_of
from abm.theory.attractors.attractor import residents
from abm.theory.dynamics.dynamics import Dynamics


def test_the_residents_attractor_is_found_once_for_all_mutant_traits():
    def attractor(settings):
        return residents(Dynamics(spec_of(abm.load("refuge").set(settings))), [1])

    assert attractor({"mutant.p": 0.1}) is attractor({"mutant.p": 0.2})
    assert attractor({"resident.p": 0.6}) is not attractor({"resident.p": 0.7})
