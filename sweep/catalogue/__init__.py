"""Every model, declared once. Validation, ``sweep models``, the docs and the tests read this."""

from sweep.catalogue.admission import ADMISSION
from sweep.catalogue.displacement import DISPLACEMENT
from sweep.catalogue.multiclass import MULTICLASS
from sweep.catalogue.overflow import OVERFLOW
from sweep.catalogue.queue import QUEUE
from sweep.catalogue.tasking import TASKING

MODELS = {
    model.name: model for model in (QUEUE, TASKING, MULTICLASS, OVERFLOW, ADMISSION, DISPLACEMENT)
}
