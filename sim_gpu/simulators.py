"""The catalogue can name any of these simulators."""

from sim_gpu import descriptions
from sim_gpu.events.runner import EventEngine
from sim_gpu.fallback import WithFallback
from sim_gpu.planning.day import Day
from sim_gpu.planning.displacement import Displacement
from sim_gpu.planning.line import Line, Tasking
from sim_gpu.planning.networks import line_or_network
from sim_gpu.planning.overflow import Overflow
from sim_gpu.recursions.day_machines import ChangingDemand, Shifts
from sim_gpu.recursions.machine import Machine
from sim_gpu.recursions.runner import Lockstep
from sim_gpu.recursions.steady_machines import Displacing, FirstCome, Priorities
from sim_gpu.simulator import Runner, Simulator

# With more servers than these, a recursion is no longer twice as fast as the engine.
MOST_SERVERS, MOST_DISPLACING = 4096, 128


def _recursion(machine: type[Machine], most_servers: int = MOST_SERVERS) -> Runner:
    return WithFallback(Lockstep(machine), EventEngine(), most_servers)


FCFS = Simulator(descriptions.waiting_line, Line, _recursion(FirstCome))
PRIORITIES = Simulator(descriptions.waiting_line, Line, _recursion(Priorities))
EVENTS = Simulator(descriptions.waiting_line, line_or_network, EventEngine())

CHANGING_DEMAND = Simulator(descriptions.waiting_line, Day, _recursion(ChangingDemand))
SHIFTS = Simulator(descriptions.waiting_line, Day, _recursion(Shifts))
EVENTS_OVER_TIME = Simulator(descriptions.waiting_line, Day, EventEngine())

TASKING = Simulator(descriptions.tasking, Tasking, Lockstep(FirstCome))
OVERFLOW = Simulator(descriptions.overflow, Overflow, EventEngine())
DISPLACEMENT = Simulator(
    descriptions.displacement, Displacement, _recursion(Displacing, MOST_DISPLACING)
)
