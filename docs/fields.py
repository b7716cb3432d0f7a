"""Show the fields of a result in the reference, described by the comments that follow them."""

import griffe


class FieldComments(griffe.Extension):
    def on_attribute_instance(self, *, attr, **_):
        owner = attr.parent
        if owner.is_class and "NamedTuple" in map(str, owner.bases):
            comment = attr.lines[-1].partition("  # ")[2]
            attr.docstring = griffe.Docstring(comment, parent=attr) if comment else None
