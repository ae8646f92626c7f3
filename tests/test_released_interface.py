"""Every public name, parameter, option and flag of a release is still there, and called as before.

The files `released/interface-*.json` list them, and never change.
"""

import argparse
import inspect
import json
from functools import cache
from pathlib import Path
from pkgutil import resolve_name

import pytest

import sylvframe as sf
from sylvframe.cli.arguments import parser
from sylvframe.pipeline.plugins import hookspecs
from sylvframe.testing import ConformanceError
from sylvframe.toolkit import Layout, SingularShiftError

FILES = sorted((Path(__file__).parent / "released").glob("interface-*.json"))
POSITIONAL = inspect.Parameter.POSITIONAL_OR_KEYWORD
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(released, function):
    """How a call that fits the `released` signature could now fail, or mean something else.

    A released default of `...` stands for one that cannot be written down.
    """
    old = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    new = {k: p for k, p in inspect.signature(function).parameters.items() if k != "self"}
    faults = [
        f"{name} is new, and has no default"
        for name, now in new.items()
        if name not in old and now.default is now.empty and now.kind not in VARIADIC
    ]
    for place, (name, then) in enumerate(old.items()):
        now = new.get(name)
        if now is None:
            faults.append(f"{name} is gone")
        elif then.kind is POSITIONAL and (now.kind, list(new).index(name)) != (POSITIONAL, place):
            faults.append(f"{name} has moved")
        elif then.default is not then.empty and (
            now.default is now.empty or then.default not in (..., now.default)
        ):
            faults.append(f"the default of {name} has changed")
    return faults


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, c=2, *, d=3, **more: 0, []),
        (lambda a, *, d=3: 0, ["b is gone"]),
        (lambda a, c=2, b=1, *, d=3: 0, ["b has moved"]),
        (lambda a, *, b=1, d=3: 0, ["b has moved"]),
        (lambda a, b=2, *, d=3: 0, ["the default of b has changed"]),
        (lambda a, b=1, *, d: 0, ["the default of d has changed"]),
        (lambda a, b=1, *, d=3, e: 0, ["e is new, and has no default"]),
    ],
)
def test_what_counts_as_a_break(function, faults):
    assert breaks("(a, b=1, *, d=...)", function) == faults


@cache
def instances():
    """Objects whose attributes their classes do not show, by their names in the files."""
    seen = {}

    class Spy:
        name = "spy"

        def shifts(self, problem, state):
            seen.update({"sylvframe.Problem": problem, "state": state})
            yield [-1.0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sylvframe_adi.iteration.shift_strategies", lambda: {"spy": Spy()})
        solution = sf.solve(sf.Lyapunov(-1, sf.LowRank(1)), "adi", shifts="spy")
    return seen | {
        "ranks": Layout.of(1).ranks,
        "sylvframe.LowRank": solution.X,
        "sylvframe.NotConvergedError": sf.NotConvergedError("", solution),
        "sylvframe.toolkit.SingularShiftError": SingularShiftError(0),
        "sylvframe.testing.ConformanceError": ConformanceError(""),
    }


def faults_of(path, signature):
    parent, _, name = path.rpartition(".")
    owner = instances().get(parent) or resolve_name(parent)
    if name not in getattr(owner, "__dataclass_fields__", ()) and not hasattr(owner, name):
        return ["it is gone"]
    return breaks(signature, getattr(owner, name)) if signature else []


def test_names_and_parameters(released):
    found = {path: faults_of(path, signature) for path, signature in released["names"].items()}
    assert {path: faults for path, faults in found.items() if faults} == {}


def test_errors_are_caught_as_before(released):
    for path, bases in released["bases"].items():
        assert set(bases) <= {base.__name__ for base in resolve_name(path).__mro__}, path


def test_methods_strategies_and_hooks(released):
    for method, options in released["methods"].items():
        assert breaks(options, sf.solvers()[method].options) == [], method
    assert set(released["shift strategies"]) <= set(sf.shift_strategies())
    for hook, signature in released["hooks"].items():
        assert breaks(signature, getattr(hookspecs, hook)) == [], hook


def arguments_of(command):
    """The actions of a command's parser, by flag or by the name of a positional argument."""
    found = parser(sf.__version__)
    for word in command.split()[1:]:
        (commands,) = (a for a in found._actions if isinstance(a, argparse._SubParsersAction))
        found = commands.choices[word]
    return {flag: a for a in found._actions for flag in a.option_strings or [a.dest]}


def test_commands_and_flags(released):
    for command, flags in released["commands"].items():
        actions = arguments_of(command)
        for flag, kind in flags.items():
            action = actions[flag]
            assert (action.nargs == 0) == (kind == "switch"), (command, flag)
            if action.choices is not None:
                assert isinstance(kind, list), (command, flag)
                assert set(kind) <= set(action.choices), (command, flag)
        new = [action for flag, action in actions.items() if flag not in flags and action.required]
        assert all(isinstance(action, argparse._SubParsersAction) for action in new), command
