"""The forms that a result can take. Each knows its arrays, and multiplies them out."""

from lowrank_cli.engine.forms.base import CSR_PARTS, Form, Gaps, Malformed, Slot
from lowrank_cli.engine.forms.cur import CUR
from lowrank_cli.engine.forms.qb import QB
from lowrank_cli.engine.forms.svd import SVD

__all__ = ["CUR", "FORMS", "QB", "SLOTS", "SVD", "Form", "Gaps", "Malformed"]

FORMS: dict[str, type[Form]] = {form.kind: form for form in (QB, SVD, CUR)}
# Every array that a file may hold. Of two with one name, the earlier form's tells how it is stored.
SLOTS = {name: slot for form in reversed(FORMS.values()) for name, slot in form.slots().items()}
SLOTS |= {
    f"{name}_{part}": Slot("e", False, "") for name in SLOTS if SLOTS[name].sparse for part in CSR_PARTS
}
