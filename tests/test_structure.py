"""The shape of the tree. The direction of imports is held by `lint-imports`."""

import ast
import re
from collections import Counter

from sweep.catalogue import MODELS
from tests.support import ROOT


def test_no_folder_holds_more_than_16_modules():
    tops = ("sweep", "kernels", "sim_gpu", "tests", "benchmarks")
    folders = Counter(path.parent for top in tops for path in (ROOT / top).rglob("*.py"))
    assert max(folders.values()) <= 16, folders.most_common(1)


def test_the_engine_names_no_model_and_no_parameter():
    names = {name for model in MODELS.values() for name in (model.name, *model.parameters)}
    names |= {
        name for model in MODELS.values() for name in (*model.class_parameters, *model.metrics)
    }
    names -= {"value"}  # a metric of admission, and an everyday word
    for path in (ROOT / "sweep" / "engine").rglob("*.py"):
        texts = [
            node.value
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.Constant) and re.fullmatch(r"\w+", str(node.value))
        ]
        assert not names & set(texts), path
