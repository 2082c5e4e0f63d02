"""List the public interface. `python interface.py > FILE` at a release pins it."""

import inspect
import json
import re

import ivw_longitudinal as ivw
from ivw_longitudinal.cli import main

PROTOCOLS = ["VisitModel", "Tiltable", "WeightStep", "OutcomeModel", "Uncertainty"]


def arguments(function):
    """Each argument's name and kind, and whether it may be left out."""
    return [
        [p.name, p.kind.name, p.default is not p.empty]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    """Every public name, with its arguments if it can be called."""
    found = {name: getattr(ivw, name) for name in ivw.__all__}
    for module in ("adni", "testing"):
        found |= {f"{module}.{n}": getattr(found[module], n) for n in found[module].__all__}
    found |= {f"protocols.{name}": getattr(ivw.protocols, name) for name in PROTOCOLS}
    listed = {}
    for name, value in found.items():
        is_class = inspect.isclass(value)
        # Users get these from the package, and do not build them.
        made = name in ("Fit", "Design", "History") or name.startswith("protocols.")
        plain = made or not callable(value) or (is_class and issubclass(value, Exception))
        listed[name] = None if plain else arguments(value)
        if is_class and not issubclass(value, Exception):
            for field in getattr(value, "__dataclass_fields__", ()):
                listed[f"{name}.{field}"] = None
            for key, member in inspect.getmembers(value):
                if not key.startswith("_"):
                    routine = inspect.isfunction(member) or inspect.ismethod(member)
                    listed[f"{name}.{key}"] = arguments(member) if routine else None
    return dict.fromkeys(attributes()) | listed


def attributes():
    """Those that a docstring lists, and only an instance shows."""
    data = ivw.simulate(60, design="memoryless", seed=1)
    part = ivw.contribute(ivw.Model("y ~ 1"), data, span=data.span)
    for kind, instance in ((ivw.VisitData, data), (ivw.Part, part)):
        section = inspect.getdoc(kind).partition("Attributes")[2]
        for line in re.findall(r"^([\w, ]+) : ", section, re.MULTILINE):
            found = (name for name in line.split(", ") if hasattr(instance, name))
            yield from (f"{kind.__name__}.{name}" for name in found)


def flags(command):
    """Each flag of a command: whether it is required, and its choices."""
    from unittest.mock import patch

    with patch("argparse.ArgumentParser.parse_args", autospec=True, side_effect=EOFError) as spy:
        try:
            main([])
        except EOFError:
            (commands,) = spy.call_args.args[0]._subparsers._group_actions
    return {
        flag: [action.required, action.choices and list(action.choices)]
        for action in commands.choices[command]._actions
        for flag in action.option_strings
    }


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags("fit")}
    parts |= {f"{name} flags": flags(name) for name in ("analyse", "contribute", "combine")}
    lines = {
        k: ",\n".join(f"  {json.dumps(n)}: {json.dumps(v)}" for n, v in part.items())
        for k, part in parts.items()
    }
    print("{\n" + ",\n".join(f'"{k}": {{\n{text}\n}}' for k, text in lines.items()) + "\n}")
