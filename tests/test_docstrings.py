"""Each public function, class and method documents its arguments, and no others."""

import dataclasses
import inspect
import re

import pytest

import jdcbct
from jdcbct.data.doubts import Doubt
from jdcbct.data.result import History, Status

METRICS = ("score", "cylinder_region", "hounsfield", "region_statistics")


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("jdcbct")


def public_things():
    modules = (jdcbct, jdcbct.baselines, jdcbct.simulate)
    things = [getattr(module, name) for module in modules for name in module.__all__]
    things += [getattr(jdcbct.metrics, name) for name in METRICS] + [Doubt, History, Status]
    return {thing.__name__: thing for thing in things if callable(thing) and is_ours(thing)}


def public_methods(cls):
    names = {name for base in filter(is_ours, cls.__mro__) for name in vars(base)} - attributes(cls)
    public = sorted(name for name in names if name == "__call__" or not name.startswith("_"))
    return {f"{cls.__name__}.{name}": getattr(cls, name) for name in public if callable(getattr(cls, name))}


def attributes(cls):
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return fields | {name for name, member in inspect.getmembers(cls) if not callable(member)}


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def constructor_arguments(cls):
    if issubclass(cls, tuple):
        return set(cls._fields)
    written = dataclasses.is_dataclass(cls) or is_ours(cls.__init__)
    return arguments(cls.__init__) if written else set()


def listed(docstring, section):
    """The names in one section of a Google-style docstring. An entry may be `a, b: ...`."""
    body = "".join(re.findall(rf"^{section}:\n((?: +.*\n|\n)*)", docstring + "\n", re.MULTILINE))
    entries = re.findall(r"^ {4}([*\w][*\w, ]*):\s+\S", body, re.MULTILINE)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


THINGS = public_things()
CLASSES = {name: thing for name, thing in THINGS.items() if inspect.isclass(thing)}
FUNCTIONS = {name: thing for name, thing in THINGS.items() if name not in CLASSES} | {
    name: method for cls in CLASSES.values() for name, method in public_methods(cls).items()
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_and_methods_list_their_arguments(name):
    docstring = inspect.getdoc(FUNCTIONS[name])
    assert docstring
    assert listed(docstring, "Args") == arguments(FUNCTIONS[name])


@pytest.mark.parametrize("name", CLASSES)
def test_classes_list_their_constructors_arguments(name):
    cls = CLASSES[name]
    assert cls.__doc__
    docstring, wanted = inspect.cleandoc(cls.__doc__), constructor_arguments(cls)
    assert listed(docstring, "Args") <= wanted
    assert listed(docstring, "Attributes") <= wanted | attributes(cls)
    named = listed(docstring, "Args") | listed(docstring, "Attributes")
    if cls is jdcbct.Model:  # its older table arguments need only a mention
        named |= set(re.findall(r"\w+", docstring))
    assert not wanted - named
