"""A reaction network written out through libSBML."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

import libsbml

from abm.exports.sbml_events import Event
from abm.exports.sbml_model import CHOICES, ReactionNetwork, Transition
from abm.exports.symbols import symbols_in
from abm.expressions.graph import ONE, ZERO, Expr, const, node, remainder
from abm.expressions.printing import TESTS
from abm.problems import printable

_OPERATORS = {
    "add": libsbml.AST_PLUS,
    "sub": libsbml.AST_MINUS,
    "neg": libsbml.AST_MINUS,
    "mul": libsbml.AST_TIMES,
    "div": libsbml.AST_DIVIDE,
    "pow": libsbml.AST_FUNCTION_POWER,
    "min": libsbml.AST_FUNCTION_MIN,
    "max": libsbml.AST_FUNCTION_MAX,
    "exp": libsbml.AST_FUNCTION_EXP,
    "log": libsbml.AST_FUNCTION_LN,
    "sin": libsbml.AST_FUNCTION_SIN,
    "cos": libsbml.AST_FUNCTION_COS,
    "tanh": libsbml.AST_FUNCTION_TANH,
    "floor": libsbml.AST_FUNCTION_FLOOR,
    "abs": libsbml.AST_FUNCTION_ABS,
}
_RELATIONS = {
    "gt": libsbml.AST_RELATIONAL_GT,
    "ge": libsbml.AST_RELATIONAL_GEQ,
    "eq": libsbml.AST_RELATIONAL_EQ,
}
_LOGIC = {
    "and": libsbml.AST_LOGICAL_AND,
    "or": libsbml.AST_LOGICAL_OR,
    "not": libsbml.AST_LOGICAL_NOT,
}


def document(network: ReactionNetwork, title: str, notes: Iterable[str]) -> str:
    sbml = libsbml.SBMLDocument(3, 2)
    model = sbml.createModel()
    model.setId(network.ids.new("scenario"))
    model.setName(_one_line(title))
    model.setNotes(_notes(notes))
    model.setSubstanceUnits("item")
    model.setExtentUnits("item")
    model.setTimeUnits("dimensionless")
    _add_species(model, network)
    _add_parameters(model, network)
    for transition in network.transitions:
        _add_reaction(model, network, transition)
    for event in network.events:
        _add_event(model, network.ids.new(event.name), event)
    _add_choices(model)
    return libsbml.writeSBMLToString(sbml)


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()), 10_000)


def _notes(paragraphs: Iterable[str]) -> str:
    body = "".join(f"<p>{html.escape(_one_line(each))}</p>" for each in paragraphs)
    return f'<body xmlns="http://www.w3.org/1999/xhtml">{body}</body>'


def _named(element: Any, network: ReactionNetwork, identifier: str) -> Any:
    element.setId(identifier)
    element.setName(network.ids.names[identifier])
    return element


def _add_species(model: Any, network: ReactionNetwork) -> None:
    # With a volume of 1, programs that report concentrations report the counts too.
    habitat = _named(model.createCompartment(), network, network.ids.new("habitat"))
    habitat.setSize(1)
    habitat.setSpatialDimensions(3)
    habitat.setUnits("dimensionless")
    habitat.setConstant(True)
    for identifier, count in network.counts.items():
        species = _named(model.createSpecies(), network, identifier)
        species.setCompartment(habitat.getId())
        species.setInitialAmount(count)
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        species.setConstant(False)


def _add_parameters(model: Any, network: ReactionNetwork) -> None:
    changed = {variable.data for event in network.events for variable in event.values}
    for identifier, value in network.parameters.items():
        parameter = _named(model.createParameter(), network, identifier)
        parameter.setValue(value)
        parameter.setConstant(identifier not in changed)
    for identifier, formula in network.rules.items():
        _named(model.createParameter(), network, identifier).setConstant(False)
        rule = model.createAssignmentRule()
        rule.setVariable(identifier)
        rule.setMath(_number(formula))


def _add_reaction(model: Any, network: ReactionNetwork, transition: Transition) -> None:
    reaction = _named(model.createReaction(), network, transition.id)
    reaction.setReversible(False)
    if transition.note:
        reaction.setNotes(_notes([transition.note]))
    for identifier, amount in transition.change.items():
        party = reaction.createProduct() if amount > 0 else reaction.createReactant()
        party.setSpecies(identifier)
        party.setStoichiometry(abs(amount))
        party.setConstant(True)
    for identifier in symbols_in([transition.law]):
        if identifier in network.counts and identifier not in transition.change:
            reaction.createModifier().setSpecies(identifier)
    reaction.createKineticLaw().setMath(_number(transition.law))


def _add_event(model: Any, identifier: str, source: Event) -> None:
    """As in our runs, a firing sees what those before it have left, and may be called off."""
    event = model.createEvent()
    event.setId(identifier)
    event.setUseValuesFromTriggerTime(False)
    event.createPriority().setMath(_number(const(source.priority)))
    trigger = event.createTrigger()
    trigger.setInitialValue(False)
    trigger.setPersistent(False)
    trigger.setMath(_truth(source.trigger))
    for variable, formula in source.values.items():
        assignment = event.createEventAssignment()
        assignment.setVariable(variable.data)
        assignment.setMath(_number(formula))


def _truth(test: Expr) -> Any:
    if test.op in _RELATIONS:
        return _apply(_RELATIONS[test.op], *map(_number, test.args))
    if test.op in _LOGIC:
        return _apply(_LOGIC[test.op], *map(_truth, test.args))
    return _apply(libsbml.AST_RELATIONAL_NEQ, _number(test), _number(ZERO))


def _add_choices(model: Any) -> None:
    text = model.toSBML()
    for name, sign in CHOICES.values():
        if f"<ci> {name} </ci>" in text:
            definition = model.createFunctionDefinition()
            definition.setId(name)
            body = f"lambda(left, right, yes, no, piecewise(yes, left {sign} right, no))"
            definition.setMath(libsbml.parseL3Formula(body))


def _apply(operator: int, *children: Any) -> Any:
    applied = libsbml.ASTNode(operator)
    for child in children:
        applied.addChild(child)
    return applied


def _number(part: Expr) -> Any:
    if part.op == "const":
        leaf = libsbml.ASTNode(libsbml.AST_REAL)
        leaf.setValue(part.data)
        return leaf
    if part.op in ("name", "time"):
        leaf = libsbml.ASTNode(libsbml.AST_NAME if part.op == "name" else libsbml.AST_NAME_TIME)
        leaf.setName(part.data or "time")
        return leaf
    if part.op in TESTS or part.op == "if":
        return _choice(*(part.args if part.op == "if" else (part, ONE, ZERO)))
    if part.op == "mod":  # SBML's own remainder takes the sign of x
        return _number(remainder(*part.args))
    if part.op == "sqrt":
        return _number(node("pow", part.args[0], const(0.5)))
    return _apply(_OPERATORS[part.op], *map(_number, part.args))


def _choice(test: Expr, yes: Expr, no: Expr) -> Any:
    if test.op == "not":
        return _choice(test.args[0], no, yes)
    if test.op in ("and", "or"):
        first, second = test.args
        other = node("if", second, ONE, ZERO)
        test = node("if", first, other, ZERO) if test.op == "and" else node("if", first, ONE, other)
    if test.op not in CHOICES:
        test, yes, no = node("eq", test, ZERO), no, yes
    call = _apply(libsbml.AST_FUNCTION, *map(_number, (*test.args, yes, no)))
    call.setName(CHOICES[test.op][0])
    return call
