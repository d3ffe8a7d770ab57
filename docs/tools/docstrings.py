"""An extension of griffe, which reads the source for the Python reference."""

import re

import griffe


class HouseStyle(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """griffe takes a section for doctests only if it is headed "Examples"."""
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)

    def on_class_members(self, *, cls, **_):
        """A subclass of `CustomTrials` gets its constructor at run time, from its annotations."""
        if "CustomTrials" not in map(str, cls.bases) or "__init__" in cls.members:
            return
        kind = griffe.ParameterKind.positional_or_keyword
        parameters = [griffe.Parameter("self", kind=kind)]
        for name, attribute in cls.attributes.items():
            if attribute.annotation and attribute.value is None:
                parameters.append(griffe.Parameter(name, annotation="Numbers", kind=kind))
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)
