"""Sphinx: the manual's pages as they are, and a reference that is made from the docstrings."""

import ast
import dataclasses
import importlib
import inspect
import re
import sys
import textwrap
from collections.abc import Mapping
from pathlib import Path

from sphinx.pycode import ModuleAnalyzer
from sphinx.util.docutils import SphinxDirective

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import jdcbct

project = "jdcbct"
release = jdcbct.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 6

default_role = "py:obj"  # `name` in a docstring is code, and a link if it is in the reference
autodoc_typehints = "none"  # `_signature` supplies them
napoleon_numpy_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
python_maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("jdcbct")


class Api(SphinxDirective):
    """`api:: MODULE` documents the names that it lists, in their order.

    With no list it takes the module's `__all__`, less what `jdcbct` exports too.
    """

    required_arguments = 1
    has_content = True

    def run(self):
        self.env.note_reread()
        module = importlib.import_module(self.arguments[0])
        names = " ".join(self.content).split()
        if not names:
            names = [name for name in module.__all__ if name not in jdcbct.__all__]
        lines = [f".. currentmodule:: {module.__name__}", ""]
        for name in names:
            lines += [*_entry(name, getattr(module, name)), ""]
        return self.parse_text_to_nodes("\n".join(lines))


def _entry(name, thing):
    if inspect.isclass(thing):
        return _class_entry(name, thing)
    # Whatever wraps a function, such as `equinox.filter_jit`, counts as one.
    if inspect.isfunction(inspect.unwrap(thing)):
        return [f".. autofunction:: {name}"]
    return _data_entry(name, thing)


def _class_entry(name, cls):
    lines = [f".. {'autoexception' if issubclass(cls, Exception) else 'autoclass'}:: {name}"]
    if issubclass(cls, Exception) or any(base.__name__ in jdcbct.__all__ for base in cls.__bases__):
        lines.append("   :show-inheritance:")
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else ()
    for key in dict.fromkeys(key for base in filter(_is_ours, cls.__mro__) for key in vars(base)):
        if key not in fields and (key == "__call__" or not key.startswith("_")):
            if isinstance(getattr(cls, key), property):
                lines += ["", f"   .. autoproperty:: {key}"]
            elif callable(getattr(cls, key)):
                lines += ["", f"   .. automethod:: {key}"]
    return lines


def _data_entry(name, value):
    """Autodoc looks for a constant's docstring only in the module that exports it."""
    homes = [key for key, module in sys.modules.items() if key.startswith("jdcbct") and name in vars(module)]
    docs = (ModuleAnalyzer.for_module(home).find_attr_docs().get(("", name)) for home in homes)
    text = list(next(filter(None, docs), []))
    if isinstance(value, Mapping):
        text += ["", "Keys: " + ", ".join(f"``{key}``" for key in value) + "."]
    return [f".. py:data:: {name}", "", *(f"   {line}" for line in text)]


def _source(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(thing)))).body[0]


def _parameters(function):
    arguments = function.args
    arguments.args = [argument for argument in arguments.args if argument.arg not in ("self", "cls")]
    return f"({ast.unparse(arguments)})"


def _constructor(cls):
    bodies = [node for base in filter(_is_ours, cls.__mro__) for node in _source(base).body]
    for node in bodies:
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            return _parameters(node)
    if not dataclasses.is_dataclass(cls):
        return None
    written = {node.target.id: node.annotation for node in bodies[::-1] if isinstance(node, ast.AnnAssign)}
    positional, keyword = [], []
    for field in dataclasses.fields(cls):
        text = f"{field.name}: {ast.unparse(written[field.name])}"
        if field.default is not dataclasses.MISSING:
            text += f" = {getattr(field.default, '__name__', None) or repr(field.default)}"
        elif field.default_factory is not dataclasses.MISSING:
            factory = field.default_factory.__name__
            text += f" = {factory}()" if factory.isidentifier() else " = ..."
        if field.init:
            (keyword if field.kw_only else positional).append(text)
    return f"({', '.join(positional + ['*'] * bool(keyword) + keyword)})"


def _signature(app, what, name, thing, options, signature, returns):
    """Signatures as the source has them: once evaluated, jaxtyping's annotations are long unions."""
    if what == "class":
        return _constructor(thing) or signature, None
    if what in ("function", "method"):
        function = _source(thing)
        return _parameters(function), function.returns and ast.unparse(function.returns)
    return None


def _docstring(app, what, name, thing, options, lines):
    """Let plain prose through: plurals of quoted names, and colons under Returns."""
    # reStructuredText wants an escaped space between a closing backtick and a letter.
    lines[:] = [re.sub(r"(`[\w.]+`)(?=\w)", r"\1\\ ", line) for line in lines]
    # Napoleon takes all before the first colon for a type, so it is given an empty one.
    for number, line in enumerate(lines[:-1]):
        if line == "Returns:":
            lines[number + 1] = re.sub(r"^ +", r"\g<0>: ", lines[number + 1])


def setup(app):
    app.add_directive("api", Api)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _docstring, priority=400)  # before napoleon
