"""The variables of a study's cube, and the dimensions of each."""

from typing import TYPE_CHECKING, NamedTuple

from sweep.study.expressions.links import is_internal

if TYPE_CHECKING:
    from sweep.study.resolved import Study

EXTRA_DIMS = ("time", "customer_class", "pool", "number")  # Arrays have them in this order.


class Output(NamedTuple):
    long_name: str
    extra: tuple[str, ...] = ()  # The variable has these dimensions beyond the grid's.
    dtype: str | None = None  # None stands for the study's dtype.
    time_power: int | None = None  # This is the power of time in the unit, if known.
    lacks: tuple[str, ...] = ()  # The variable lacks these dimensions of the grid.


def _values(study: "Study") -> dict[str, Output]:
    request, links, found = study.request, study.request.links, {}
    for name in request.metrics:
        metric = study.model.metrics[name]
        found[name] = Output(metric.meaning, request.dims_of(name), time_power=metric.time_power)
    whole = links.whole_values(study.systems[0].spans)
    for name, expression in (*links.derived, *links.reduced):
        dims, crossed = study.value_dims[name], links.dims_crossed([name])
        found[name] = Output(
            expression.text,
            tuple(dim for dim in EXTRA_DIMS if dim in dims and dim in study.extra_sizes),
            "float64" if name in whole else None,
            lacks=tuple(dim for dim in study.sizes if dim in crossed - dims),
        )
        if compared := baseline_of(study, name):
            found[name] = found[compared]._replace(long_name=expression.text)
    return {name: each for name, each in found.items() if not is_internal(name)}


def baseline_of(study: "Study", name: str) -> str | None:
    """Return the name of the value that ``name`` compares, if `compare` added ``name``."""
    expression = dict(study.request.links.reduced).get(name)
    return expression.names[0] if expression and expression.difference else None


def _answers(study: "Study") -> dict[str, Output]:
    if (goal := study.request.goal) is None:
        return {}
    grid, found = study.grid, {}
    along = {x.name: (x.name,) for x in goal.searches} | {
        name: each.dims
        for name, each in grid.coordinates.items()
        if not set(goal.listed_dims).isdisjoint(each.dims) and name in grid.numbers
    }
    for name, dims in along.items():
        found[goal.answer_name(name)] = Output(
            f"{'Best' if goal.optimizes else 'Required'} {name}",
            ("time",) * goal.by_step,
            # Float32 would round a label or a large whole number to its neighbour.
            None if name in goal.continuous else "float64",
            study.numbers[name].time_power if name in study.numbers else None,
            tuple(dim for dim in goal.served_dims if dim not in dims),
        )
    return found


def _derivatives(study: "Study", name: str, of: Output) -> dict[str, Output]:
    request = study.request
    texts = {f"d_{name}_d_{p}": f"∂ {name} / ∂ {p}" for p in request.gradients}
    texts |= {f"d2_{name}_d_{a}_d_{b}": f"∂² {name} / ∂ {a} ∂ {b}" for a, b in request.pairs}
    if request.elasticities:
        texts |= {
            f"elasticity_{name}_{p}": f"Elasticity of {name} in {p}" for p in request.gradients
        }
    return {key: Output(text, of.extra, lacks=of.lacks) for key, text in texts.items()}


def labelled_axes(study: "Study") -> list[str]:
    """Return the axes from which a goal chooses, and whose labels are not numbers."""
    labels = {dim: study.grid.coordinates.get(dim) for dim in study.chosen_axes}
    return [dim for dim, x in labels.items() if x and x.values.dtype.kind not in "iuf"]


def outputs_of(study: "Study") -> dict[str, Output]:
    goal, values, answers = study.request.goal, _values(study), _answers(study)
    searched = {goal.answer_name(x.name): x for x in goal.searches} if goal else {}
    moving = {name: answers[name] for name, x in searched.items() if x.kind == "continuous"}
    found = dict(values)
    for name, each in (values | moving).items():
        found |= {} if baseline_of(study, name) else _derivatives(study, name, each)
    if study.simulates:
        found |= {
            f"{name}_se": each._replace(long_name=f"Standard error of {name}", dtype=None)
            for name, each in (found | {name: answers[name] for name in searched}).items()
        }
        if study.simulate.has_a_target:
            found["replications"] = Output("Replications run", dtype="int32")
    for dim in labelled_axes(study) if goal else ():
        lacks = answers[f"optimal_{dim}"].lacks
        found[f"optimal_{dim}_label"] = Output(
            f"Label of the best {dim}", (), "object", lacks=lacks
        )
    for name, each in (answers | values).items():
        reduces = name in values and study.request.links.dims_crossed([name])
        if each.lacks or (reduces and not baseline_of(study, name)):
            found[f"{name}_status"] = Output(f"Status of {name}", (), "int8", lacks=each.lacks)
    return answers | found | {"status": Output("What became of the cell", dtype="int8")}
