import abm
from tests.command_line import described
from tests.sampling import deaths, model


def test_equations_read_as_in_a_textbook():
    about = described("patch-choice")
    assert about["equations"]["mutant"] == [
        {"event": "predation1", "term": "e1 * mutant.v * mutant * prey1"},
        {"event": "predation2", "term": "e2 * (1 - mutant.v) * mutant * prey2"},
        {"event": "starvation", "term": "-m * mutant"},
    ]
    assert about["rules"]["resident.v"]["formula"] == "jump(e1 * prey1 - e2 * prey2)"
    assert "jump(x) is 1" in abm.show("patch-choice")


def test_a_long_rule_is_given_in_words():
    rule = described("habitat-game")["rules"]["prey_resident.u"]
    assert rule["formula"] is None
    assert "Nash" in rule["method"]


def test_soft_choice_shows_its_softness():
    soft = abm.load("patch-choice").set({"resident.v": "optimal(softness=m / 10)"})
    assert "exp(" in described(soft)["rules"]["resident.v"]["formula"]


def test_events_in_words():
    events = {
        "arrival": {"into": "x", "rate": 2},
        "cull": {"victim": "x", "rate": 1},
        "hunt": {"actor": "y", "victim": "x", "rate": "1/2", "offspring": "1 + x", "dies": True},
        "move": {"actor": "x", "becomes": "y", "rate": 3, "offspring": 2, "into": "x"},
    }
    assert described(model(events, {"x": 1, "y": 1}))["events"] == {
        "arrival": "x gains 1, at rate 2 per unit of size",
        "cull": "one x dies, at rate 1 per unit of size and per unit density of x",
        "hunt": "each y kills one x, has (1 + x) offspring and dies, "
        "at rate 1/2 per unit density of x",
        "move": "each x has 2 offspring into x and becomes y, at rate 3",
    }


def test_options_apply_and_the_text_displays_as_printed():
    text = abm.show("refuge", preset="evolving", set={"K": 3}, size=50)
    assert repr(text) == str(text)
    for part in ("K = 3", "count 100", "without mutation", "Cressman and Garay"):
        assert part in text
    assert "mutation\n" not in abm.show("refuge")


def test_shared_parts_are_not_written_out():
    chain = {f"z{i + 1}": f"sin(z{i}) + cos(z{i}) * z{i}" for i in range(90)}
    scenario = model({"death": deaths("z90")}, {"x": 1}, environment={"z0": "x", **chain})
    assert len(abm.show(scenario)) < 5000


def test_long_formulas_are_split_and_long_sections_cut():
    rate = " + ".join(f"sin({i} * x)" for i in range(1, 2001))
    scenario = model({f"e{i}": deaths(i or rate) for i in range(300)}, {"x": 1})
    about, text = described(scenario), abm.show(scenario)
    assert len(about["equations"]["x"]) == 300
    assert "more lines, which --json gives" in text
    assert max(map(len, text.split("\n"))) < 2000
