"""The forms that a result can take. Each knows its arrays, and multiplies them out."""

from lowrank_cli.engine.forms.base import Form, Gaps, Malformed
from lowrank_cli.engine.forms.qb import QB
from lowrank_cli.engine.forms.svd import SVD

__all__ = ["FORMS", "QB", "SLOTS", "SVD", "Form", "Gaps", "Malformed"]

FORMS: dict[str, type[Form]] = {form.kind: form for form in (QB, SVD)}
SLOTS = {name: slot for form in FORMS.values() for name, slot in form.slots().items()}
