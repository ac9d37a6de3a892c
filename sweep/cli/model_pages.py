"""One model in Markdown, as ``sweep models`` prints it and the manual shows it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sweep.catalogue.declaration import Choice, Formula, Model, Number, Parameter
from sweep.errors import listed

# A condition that at least this share of a table's rows have is stated once, above the table.
USUAL = 0.8


def _markdown(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [headers, ["---"] * len(headers), *rows]
    )


def _parameter_row(name: str, declared: Parameter) -> list[str]:
    symbol = f" ({declared.symbol})" if isinstance(declared, Number) and declared.symbol else ""
    takes = "a distribution"
    if isinstance(declared, Number):
        takes = declared.written.text
    elif isinstance(declared, Choice):
        takes = ", ".join(map(str, declared.options)).lower()
    return [
        f"`{name}`{symbol}",
        declared.meaning,
        takes,
        ("none" if getattr(declared, "optional", False) else "required")
        if declared.default is None
        else str(declared.default).lower(),
    ]


def _briefly(given: list[str], offered: list[str]) -> str:
    lacking = [name for name in offered if name not in given]
    if len(lacking) >= len(given):
        return ", ".join(given)
    return f"all but {', '.join(lacking)}" if lacking else "all"


def _formulas(title: str, formulas: Sequence[Formula], offered: list[str]) -> Iterator[str]:
    needs = [[x.text for x in each.conditions] for each in formulas]
    counts = Counter(text for texts in needs for text in texts)
    usual = [text for text, count in counts.items() if count >= max(USUAL * len(formulas), 2)]
    named = len({each.method for each in formulas}) > 1 or title == "Approximations"
    rows = []
    for each, texts in zip(formulas, needs, strict=True):
        own = "; ".join(x for x in texts if x not in usual) or "nothing"
        waived = "; ".join(x for x in usual if x not in texts)
        gives = _briefly([name for name in offered if name in each.gives], offered)
        rows.append(
            [
                *[f"`{each.method}`"] * named,
                each.about,
                own + f". It does without: {waived}" * bool(waived),
                gives,
            ]
        )
    yield f"**{title}.**" + f" These need: {'; '.join(usual)}." * bool(usual)
    yield _markdown(
        [*["Method"] * named, "Kernel", "Also needs" if usual else "Needs", "Gives"], rows
    )


def _methods(model: Model) -> Iterator[str]:
    offered = [name for name in model.metrics if any(name in x.gives for x in model.formulas)]
    around_others = [x for x in model.formulas if type(x.source) is tuple]
    titles = {"exact": "Exact formulas", "simulate": "Simulators"}
    groups: dict[str, list[Formula]] = {}
    for each in (x for x in model.formulas if x not in around_others):
        groups.setdefault(titles.get(each.method, "Approximations"), []).append(each)
    for title, formulas in groups.items():
        yield from _formulas(title, formulas, offered)
    for method in dict.fromkeys(x.method for x in around_others):
        yield f"The method `{method}` adds retries to an exact formula, as a second Poisson stream."
    if model.transient:
        over_time = [x for x in model.metrics if any(x in each.gives for each in model.transient)]
        yield from _formulas("Over time", model.transient, over_time)


def model_page(model: Model, after: Model | None = None) -> str:
    """Return a model's page in Markdown.

    ``after`` is a model whose page comes earlier. The rows that the two share are not repeated.
    """
    own = model.pool_parameters
    parameters: dict[str, Parameter] = dict(model.parameters)
    parameters |= {f"classes.NAME.{name}": each for name, each in model.class_parameters.items()}
    if own:
        parameters |= {
            f"classes.NAME.{x}.CLASS": own["route"]._replace(
                meaning=f"{own['route'].meaning}, {x.replace('_', ' ')}"
            )
            for x in ("after_service", "after_abandoning")
        }
        parameters |= {
            "pools.NAME.servers": own["servers"],
            "pools.NAME.serves.CLASS": own["speed"],
        }
    sections = [f"## {model.name}\n\n{model.about}."]
    metrics = dict(model.metrics)
    if after:
        same = [
            x for x, each in parameters.items() if after.parameters.get(x.split(".")[-1]) == each
        ]
        parameters = {name: each for name, each in parameters.items() if name not in same}
        metrics = {name: each for name, each in metrics.items() if name not in after.metrics}
        shared, of_a_class = (
            [f"`{x.split('.')[-1]}`" for x in same if ("." in x) == flag] for flag in (False, True)
        )
        sections.append(
            f"It has the metrics of `{after.name}`, and its parameters {listed(shared)}. Each "
            f"class has its own {listed(of_a_class)}. It adds these:"
        )
    sections += [
        _markdown(
            ["Parameter", "Meaning", "Takes", "Default"],
            (_parameter_row(*x) for x in parameters.items()),
        ),
        _markdown(["Metric", "Meaning"], ((f"`{name}`", x.meaning) for name, x in metrics.items())),
    ]
    return "\n\n".join([*sections, *_methods(model)])
