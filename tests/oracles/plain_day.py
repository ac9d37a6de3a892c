"""A day in a queue, event by event, with Python's own random numbers."""

import math
import random

import numpy as np


def plain_day(
    seed, step, rates, staff, theta, scv, target, finish, initial=0, p_retry=0, retry_time=1
):
    """For each step's arrivals: their number, and those who abandon, their wait, and the prompt."""
    draw, sigma = random.Random(seed), math.sqrt(math.log1p(scv))
    totals, now, line, serving, orbit = np.zeros((4, len(rates) + 1)), 0.0, [], [], []

    def customer(index):
        service, patience = draw.lognormvariate(-(sigma**2) / 2, sigma), draw.expovariate(theta)
        totals[0, index] += 1
        return {
            "step": index,
            "came": now,
            "service": service,
            "patience": patience,
            "begun": False,
        }

    line += [customer(-1) for _ in range(initial)]
    for index, (rate, servers) in enumerate(zip([*rates, 0], [*staff, staff[-1]], strict=True)):
        end = (index + 1) * step if index < len(rates) else math.inf
        while not finish and len(serving) > servers:
            line.insert(0, serving.pop())
        while now < end and (line or serving or end < math.inf):
            while line and len(serving) < servers:
                serving.append(who := line.pop(0))
                totals[3, who["step"]] += not who["begun"] and now - who["came"] <= target
                who["begun"] = True
            arrival = draw.expovariate(rate) if rate else math.inf
            back = min(orbit, default=math.inf) - now if end < math.inf else math.inf
            gap = min(
                arrival,
                back,
                end - now,
                *(x["service"] for x in serving),
                *(x["patience"] for x in line),
            )
            now = end if gap == end - now else now + gap
            for who in serving:
                who["service"] -= gap
            for who in line:
                who["patience"] -= gap
                totals[1:3, who["step"]] += who["patience"] <= 0, gap
                if who["patience"] <= 0 and draw.random() < p_retry:
                    orbit.append(now + draw.expovariate(1 / retry_time))
            serving, line = (
                [x for x in serving if x["service"] > 0],
                [x for x in line if x["patience"] > 0],
            )
            if gap == back:
                orbit.remove(min(orbit))
            if gap in (arrival, back):
                line.append(customer(index))
    return totals[:, :-1]
