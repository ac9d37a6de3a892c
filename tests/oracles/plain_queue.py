"""A queue with every feature at once, event by event. It shares no code with the product.

Nothing here is clever: all who are present count down what is left of their service and patience,
and the next event is the first of those to reach 0.
"""

import copy
import itertools
import math
from collections import Counter

from tests.oracles.plain_system import Pool

PREEMPTIONS = ("resume", "resample", "restart")


class Queue:
    def __init__(self, system, dice):
        self.system, self.dice, self.kinds = system, dice, system.kinds
        self.line, self.interrupted, self.serving, self.orbit = [], [], [], []
        self.visits = []
        self.time_with = Counter()  # by (step, class, its waiting, its busy, its share on duty)
        self.pool_time = Counter()  # by (step, pool)
        self.coming = None
        steps = len(system.servers)
        speeds = {number: [1] * steps for number in range(len(system.kinds))}
        self.pools = system.pools or [Pool(system.servers, speeds)]
        periodic = system.initial == "periodic"
        self.period, self.left, self.open = -steps * system.warmup_days, system.step, True
        self.after_the_day = (lambda n: n % steps) if periodic else (lambda n: min(n, steps - 1))

    @property
    def step(self):
        return self.after_the_day(self.period)

    @property
    def counted(self):
        return self.period if 0 <= self.period < len(self.system.servers) else None

    @property
    def waiting(self):
        return self.interrupted + self.line

    def lose(self, who, fate):
        who.fate, who.left_in, who.success = fate, self.counted, False
        kind = self.kinds[who.kind]
        if who.returns:
            self.orbit.append([who.delay * kind.retry_time, who, None])
        elif fate == "blocked" or not self.goes_on(who, kind.after_abandoning, 1 - who.retry):
            who.for_good = True

    def goes_on(self, who, routes, chance):
        for number, chances in routes.items():
            if (chance := chance - chances[self.step]) <= 0:
                self.orbit.append([0, who, number])
                return True
        return False

    def busy_in(self, pool):
        return [x for x in self.serving if x.pool == pool]

    def idle(self, pool):
        return self.pools[pool].servers[self.step] - len(self.busy_in(pool))

    def pools_for(self, who):
        return [number for number, x in enumerate(self.pools) if who.kind in x.speeds]

    def duration(self, who):
        """Return the time for a service of size 1."""
        speed = self.pools[who.pool].speeds[who.kind][self.step]
        return self.kinds[who.kind].service_time[self.step] / speed

    def start(self, who, pool):
        who.pool, who.first_wait = pool, who.wait if who.first_wait is None else who.first_wait
        self.serving.append(who)

    def preempt(self, who):
        """Return whether the newcomer has taken someone's server."""
        system = self.system
        others = [
            x for pool in self.pools_for(who) if self.idle(pool) == 0 for x in self.busy_in(pool)
        ]
        other = min(others, key=lambda x: (self.kinds[x.kind].priority, -x.number), default=who)
        if self.kinds[other.kind].priority >= self.kinds[who.kind].priority:
            return False
        self.serving.remove(other)
        self.interrupted.insert(0, other)
        other.preemptions += 1
        if system.preempted == "stay" and system.deadline == "wait":
            other.patience = math.inf
        if system.preemption == "restart":
            other.service = other.drawn_service
        elif system.preemption == "resample":
            other.service = self.dice.new_service(other, self.kinds[other.kind])
        self.start(who, other.pool)
        return True

    def would_be_in_time(self, who):
        """Run a copy of the system, to which nobody else comes, until this one has left."""
        trial = copy.copy(self)
        trial.line = [copy.copy(x) for x in (*self.line, who)]
        trial.interrupted = [copy.copy(x) for x in self.interrupted]
        trial.serving = [copy.copy(x) for x in self.serving]
        trial.open, trial.orbit, trial.time_with, twin = False, [], Counter(), trial.line[-1]
        trial.pool_time, trial.goes_on = Counter(), lambda *_: False
        while twin.fate == "inside" and twin.patience >= 0 and trial.next_event():
            pass
        return twin.fate == "served" and twin.patience >= 0

    def displace(self, who):
        rule, time = self.system.preemption, self.kinds[who.kind].service_time[self.step]
        other = self.serving[0] if rule == "oldest" else min(self.serving, key=lambda x: x.service)
        if rule == "conditional" and who.service < other.service:
            who.cut = who.service * time
            return
        who.cut, other.fate, other.success = other.service * time, "served", False
        self.serving.remove(other)

    def arrive(self, who, backlog=False):
        system, kind = self.system, self.kinds[who.kind]
        who.step, who.needed = None if backlog else self.counted, who.service
        who.needed *= kind.service_time[self.step]
        who.first_step = who.step if who.fresh else who.first_step
        who.returns = who.retry < kind.p_retry[self.step]
        self.visits.append(who)
        full = len(self.serving) + len(self.waiting) >= system.capacity[self.step] and not backlog
        if full or (system.deadline == "admit" and not self.would_be_in_time(who)):
            self.lose(who, "blocked")
            who.left_in = who.step
            return
        who.number, who.drawn_service = len(self.visits), who.service
        who.must_wait = not backlog and all(self.idle(x) <= 0 for x in self.pools_for(who))
        if who.must_wait and system.preemption in PREEMPTIONS and self.preempt(who):
            who.must_wait = False
            return
        if who.must_wait and system.preemption not in (None, *PREEMPTIONS):
            self.displace(who)
        no_server = who.must_wait and all(self.idle(x) <= 0 for x in self.pools_for(who))
        if no_server and who.balk < kind.p_balk[self.step]:
            self.lose(who, "abandoned")
        else:
            self.line.append(who)

    def new_customer(self, rates):
        _, pick, key = self.coming
        edges = itertools.accumulate(rate / sum(rates) for rate in rates[:-1])
        number = sum(pick > edge for edge in edges)
        self.coming = None
        return self.dice.visit(number, self.kinds[number], key)

    def merit(self, who):
        """Gaver, Jacobs and Samorodnitsky's (3.5), for a fixed service that gets all it needs."""
        own, step, deadline = self.kinds[who.kind], self.step, self.system.deadline
        time, fading = own.service_time[step], own.patience_rate[step] * (deadline != "wait")

        def exposure(rate):
            rate += fading * (deadline != "unseen")
            return -math.expm1(-rate * time) / rate if rate else time

        leaving = own.reward
        for number, kind in enumerate(self.kinds):
            rate = kind.patience_rate[step]
            others = sum(x.kind == number for x in self.waiting) - (number == who.kind)
            missed = kind.arrival_rate[step] * (exposure(0) - exposure(rate))
            leaving += kind.reward * (others * rate * exposure(rate) + missed)
        return own.reward * math.exp(-fading * time) / leaving

    def deadline_of(self, who):
        rate = self.kinds[who.kind].patience_rate[self.step]
        return who.patience / rate if rate else math.inf

    def choose(self, waiting):
        top = max(self.kinds[x.kind].priority for x in waiting)
        first = [x for x in waiting if self.kinds[x.kind].priority == top]
        if first[0].first_wait is not None:
            return first[0]
        match self.system.discipline:
            case "lcfs":
                return first[-1]
            case "random":
                return self.dice.pick(first)
            case "edf":
                return min(first, key=self.deadline_of)
            case "myopic":
                return max(first, key=self.merit)
        return first[0]

    def leave_the_queue(self, who):
        (self.line if who.first_wait is None else self.interrupted).remove(who)

    def start_services(self):
        for number, pool in enumerate(self.pools):
            while self.idle(number) > 0 and (
                able := [x for x in self.waiting if x.kind in pool.speeds]
            ):
                self.leave_the_queue(who := self.choose(able))
                self.start(who, number)

    def next_period(self):
        system = self.system
        self.period, self.left = self.period + 1, system.step
        if system.initial != "periodic" and self.period == len(system.servers):
            self.left, self.open = math.inf, False
        if self.open:
            self.dice.begin_period(self.period)
            if self.coming is not None:  # scripted dice number the customers of each period
                self.coming[1:] = self.dice.coming(system.arrivals)[1:]
        for pool in range(len(self.pools)):
            while system.shift_end == "requeue" and self.idle(pool) < 0:
                who = min(reversed(self.busy_in(pool)), key=lambda x: self.kinds[x.kind].priority)
                self.serving.remove(who)
                self.interrupted.insert(0, who)

    def pass_time(self, time, rate):
        step, waiting = self.step, self.waiting
        if self.counted is not None:
            on_duty = Counter()
            for number, pool in enumerate(self.pools):
                busy = self.busy_in(number)
                self.pool_time[step, number] += time * min(len(busy), pool.servers[step])
                for who in busy:
                    on_duty[who.kind] += min(pool.servers[step] / len(busy), 1)
            for number in range(len(self.kinds)):
                counts = (sum(x.kind == number for x in some) for some in (waiting, self.serving))
                self.time_with[step, number, *counts, on_duty[number]] += time
        for who in waiting:
            who.wait += time
            who.patience -= time * self.kinds[who.kind].patience_rate[step]
        for who in self.serving:
            who.held += time
            who.service -= time / self.duration(who)
            if self.system.deadline != "wait":
                who.patience -= time * self.kinds[who.kind].patience_rate[step]
        for away in self.orbit:
            away[0] -= time
        if self.open:
            self.coming[0] -= time * rate
        self.left -= time

    def next_event(self):
        """Return False if nothing will ever happen."""
        system, step = self.system, self.step
        self.start_services()
        rates = [kind.arrival_rate[step] for kind in self.kinds]
        if self.open and self.coming is None:
            self.coming = list(self.dice.coming(system.arrivals))
        events = [(x.service * self.duration(x), "end", x) for x in self.serving]
        if system.deadline == "sojourn":
            events += [(self.deadline_of(x), "cut", x) for x in self.serving]
        if system.deadline not in ("admit", "late"):
            events += [(max(self.deadline_of(x), 0), "give up", x) for x in self.waiting]
        events += [(away[0], "return", away) for away in self.orbit]
        if self.open and sum(rates):
            events.append((self.coming[0] / sum(rates), "arrive", None))
        time, event, who = min([*events, (self.left, "period", None)], key=lambda x: x[0])
        if time == math.inf:
            return False
        self.pass_time(time, sum(rates))
        match event:
            case "end" | "cut":
                self.serving.remove(who)
                who.fate, who.left_in = "served", self.counted
                who.success = event == "end" and (system.deadline == "wait" or who.patience >= 0)
                if event == "end" and (routes := self.kinds[who.kind].after_service):
                    self.goes_on(who, routes, self.dice.route(who))
            case "give up":
                self.leave_the_queue(who)
                self.lose(who, "served" if who.preemptions else "abandoned")
            case "return":
                self.orbit.remove(who)
                self.come_back(*who[1:])
            case "arrive":
                self.arrive(self.new_customer(rates))
            case "period":
                self.next_period()
        return True

    def come_back(self, former, number):
        """``number`` is the class as which it goes on, or None for a retry."""
        is_routed = number is not None
        if number is None and not self.open:
            former.for_good = True
            return
        number = former.kind if number is None else number
        who = self.dice.visit(number, self.kinds[number], ("after", former.key))
        who.fresh, who.first_step = is_routed, former.first_step
        self.arrive(who)

    def someone_counts(self):
        present = self.waiting + self.serving
        first_steps = (x.first_step for x in (*present, *(away[1] for away in self.orbit)))
        return any(x is not None for x in (*first_steps, *(x.step for x in present)))

    def run(self):
        """Go on until the day is over, and all who came during it have left."""
        system = self.system
        self.dice.begin_period("backlog")
        for _ in range(0 if system.initial == "periodic" else system.initial):
            self.coming = self.dice.coming(system.arrivals)
            self.arrive(self.new_customer([sum(x.arrival_rate) for x in self.kinds]), backlog=True)
        self.dice.begin_period(self.period)
        self.coming = list(self.dice.coming(system.arrivals))
        self.coming[0] = self.dice.first_gap(system.arrivals)
        while (self.period < len(system.servers) or self.someone_counts()) and self.next_event():
            pass
        return self
