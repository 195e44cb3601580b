"""Completes the docstrings for the site's reference, and fails on an argument that has no entry.

A docstring may give one entry to several names, and may begin one with "As for `other`.".
Here each name gets its own entry, with the other's words in place.
"""

import importlib
import inspect
import re
from pathlib import Path

import griffe

NAMES = Path(__file__).resolve().parents[1] / "api.md"
SECTION = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.MULTILINE)
# Users get these, and never construct them.
NOT_CALLED = {"ConvergenceError", "ConvergenceWarning", "Status", "Kernel"}
NOT_CALLED |= {"Eigenpairs", "Estimate", "Fit", "Minimum", "Posterior", "Root", "Solution"}


def entries(block):
    found = re.findall(r"^    (\w[\w, ]*): (.*(?:\n        .*)*)", block, re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in found for name in names.split(", ")}


def meaning(thing, name):
    sections = dict(SECTION.findall(inspect.getdoc(thing) or ""))
    if (text := entries(sections.get("Args", "")).get(name)) is None:
        raise LookupError(f"The docstring of {thing.__qualname__} does not explain `{name}`.")
    return re.sub(r"^As for `([\w.]+)`\.", lambda m: meaning(named(m[1], thing), name), text)


def named(path, beside):
    """By its full name, or by one in the nearest package that has it."""
    parts, packages = path.split("."), beside.__module__.split(".")
    for depth in range(len(packages), -1, -1):
        thing = importlib.import_module(".".join(packages[:depth] or parts[:1]))
        for part in parts[depth == 0 :]:
            thing = getattr(thing, part, None)
        if callable(thing):
            return thing
    raise LookupError(f"The docstring of {beside.__qualname__} refers to {path}, which is unknown.")


def complete(node, thing):
    """Give griffe's `node` the signature that Python sees, and an entry for each parameter."""
    called = node.name not in NOT_CALLED
    parameters = inspect.signature(thing).parameters if called else {}
    parameters = {name: p for name, p in parameters.items() if name != "self"}
    signature = griffe.Parameters(
        *(
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else shown(p.default),
            )
            for name, p in parameters.items()
        )
    )
    if not called:
        node.members.pop("__init__", None)
    elif node.is_class:
        node.set_member("__init__", griffe.Function("__init__", parameters=signature))
    else:
        node.parameters = signature
    arguments = {name: meaning(thing, name) for name in parameters}

    def rewritten(section):
        texts = arguments if section[1] == "Args" else entries(section[2])
        return f"{section[1]}:\n" + "".join(f"    {n}: {text}\n" for n, text in texts.items())

    if node.docstring:
        node.docstring.value = SECTION.sub(rewritten, node.docstring.value).replace(
            "\nExample:", "\nExamples:"
        )


def shown(default):
    return default.__name__ if callable(default) else repr(default)


class Reference(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for path in ("", "operators", "preconditioners", "implicit", "gp", "classical", "plot"):
            self.module(pkg[path] if path else pkg)
        for library in ("lineax", "optimistix"):
            self.module(pkg["integrations"][library])

    def module(self, node):
        module = importlib.import_module(node.path)
        # In the order of the list of names, which a test keeps complete.
        section = NAMES.read_text("utf-8").split(f"## `{node.path}`\n")[1].split("\n## ")[0]
        node.exports = re.findall(r"^- \*\*`(\w+)`", section, re.MULTILINE)
        for name in node.exports:
            thing = getattr(module, name)
            member = node[name].final_target if node[name].is_alias else node[name]
            complete(member, thing)
            for key, method in member.functions.items() if member.is_class else ():
                if method.docstring and not key.startswith("_"):
                    complete(method, getattr(thing, key))
