"""Every model, declared once. Validation, ``sweep models``, the docs and the tests read this."""

from sweep.catalogue.declaration import Formula
from sweep.catalogue.other_models import ADMISSION, DISPLACEMENT, MULTICLASS, OVERFLOW, TASKING
from sweep.catalogue.queue import QUEUE

MODELS = {
    model.name: model for model in (QUEUE, TASKING, MULTICLASS, OVERFLOW, ADMISSION, DISPLACEMENT)
}
FORMULAS = [formula for model in MODELS.values() for formula in (*model.formulas, *model.transient)]


def formula_at(index: int) -> Formula:
    return FORMULAS[index]
