"""An extension of griffe, which reads the source for the Python reference."""

import re

import griffe

_CATCH_ALL = griffe.ParameterKind.var_positional, griffe.ParameterKind.var_keyword


class HouseStyle(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """griffe takes a section for doctests only if it is headed "Examples"."""
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)

    def on_class_members(self, *, cls, **_):
        constructor = cls.members.get("__init__")
        if constructor is None:
            if "CustomTrials" in map(str, cls.bases):
                cls.set_member("__init__", _constructor_from_annotations(cls))
        elif all(x.kind in _CATCH_ALL for x in list(constructor.parameters)[1:]):
            cls.del_member("__init__")  # `(*args, **kwargs)` tells a reader nothing


def _constructor_from_annotations(cls):
    """The one that a subclass of `CustomTrials` gets at run time."""
    kind = griffe.ParameterKind.positional_or_keyword
    parameters = [griffe.Parameter("self", kind=kind)]
    for name, attribute in cls.attributes.items():
        if attribute.annotation and attribute.value is None:
            parameters.append(griffe.Parameter(name, annotation="Numbers", kind=kind))
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
