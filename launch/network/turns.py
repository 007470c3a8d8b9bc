"""The keys by which senders on a shared channel take turns: `sensor.stagger`, and each `hold`.

Theory of operation. The survey gives each sender a time. Where nodes contend, the sensors' turns
come first, and those of the nodes that code follow in the order of the schedule, each when its
senders are through and its channel is free. All are over before the next window ends. Under TDMA
the slots keep senders apart, so a node only waits until its senders are through.

With time for repairs nothing is held: the sensors are spread evenly over a window's time, and
relays pass on what comes in between. Relays that forward do so too, so their time is added to the
stagger. Nodes with several slots keep the default holds, and contend.
"""

from collections import defaultdict
from typing import Any

from launch.network.survey import Survey, written_keys
from nodes.specs import Role

#: With repairs, the stagger takes at most this share of the timeout, and leaves the rest to them.
_MOST_STAGGER = 0.5
#: Where relays forward, the rest of the timeout is only for the last sensor's window.
_MOST_IF_FORWARDED = 0.85
#: Seconds. A hold cannot be 0.
_LEAST_HOLD = 0.001


def turn_keys(survey: Survey, spread: int) -> tuple[dict[str, Any], dict[str, float]]:
    """The stagger unless it is written, and by node the holds that are not."""
    scenario, layout = survey.scenario, survey.site.fabric.layout
    if not scenario.auto or not survey.sharing.radios:
        return {}, {}
    specs, sensors = survey.site.fabric.specs, layout.having(Role.SENSOR)

    def contends(name: str) -> bool:
        return any(specs[edge].contends for edge in survey.best_edges(name))

    if "stagger" in written_keys(scenario, scenario.sensor):
        return {}, _holds(survey, spread, scenario.sensor.stagger)
    rivals, timeout = list(filter(contends, sensors)), survey.site.deadlines.timeout
    stagger = sum(survey.turn(name, spread, own=True) for name in rivals)
    if survey.repairs:
        stagger = min(survey.window, _MOST_STAGGER * timeout)
    elif _forwarded(survey):
        stagger += sum(survey.turn(name, spread) for name in filter(contends, survey.recoders))
        stagger = min(stagger, survey.window, _MOST_IF_FORWARDED * timeout)
    stagger = round(stagger, 3) if len(rivals) > 1 else 0.0
    return {"sensor.stagger": stagger} if stagger else {}, _holds(survey, spread, stagger)


def _forwarded(survey: Survey) -> bool:
    return bool(survey.recoders) and all(map(survey.copies, survey.recoders))


def _holds(survey: Survey, spread: int, stagger: float) -> dict[str, float]:
    if survey.repairs or survey.schedule.multi_slot or _forwarded(survey):
        return {}
    fabric, entries, last = survey.site.fabric, survey.site.entries, survey.schedule.last
    sensors = fabric.layout.having(Role.SENSOR)
    # By step: when it begins, and when its packets have left. By medium: when that is free.
    begins = {last[n].so_far()[0]: stagger * i / len(sensors) for i, n in enumerate(sensors)}
    ends = {step: time + survey.turn(step.node, spread, own=True) for step, time in begins.items()}
    free: dict[object, float] = defaultdict(float)
    for step, end in ends.items():
        for edge in survey.best_edges(step.node):
            free[survey.sharing.medium(edge)] = max(free[survey.sharing.medium(edge)], end)
    holds = {}
    for name in fabric.wiring.order:
        step = last[name]
        if not step.previous or fabric.layout.roles[name] is Role.RECEIVER:
            continue
        # A node's own window comes before its coded packets, by no link.
        links = {one: fabric.specs[one.node, name] for one in step.after}
        delays = {one: link.delay + link.jitter for one, link in links.items()} | {step.previous: 0}
        ready = max(begins.get(one, 0.0) + delay for one, delay in delays.items())
        hold, media = _LEAST_HOLD, [survey.sharing.medium(e) for e in survey.best_edges(name)]
        if codes := name in survey.recoders:
            heard = max(ends.get(one, 0.0) + delay for one, delay in delays.items())
            hold = max(round(max([heard, *(free[one] for one in media)]) - ready, 3), hold)
        keys = survey.scenario.relay.under(entries.get(name))
        if keys.hold is None:
            holds[name] = hold
        begins[step] = ready + (keys.hold or hold)
        ends[step] = begins[step] + survey.turn(name, spread) * codes
        for medium in media if codes else ():
            free[medium] = max(free[medium], ends[step])
        if not codes:
            ends[step] = max(ends[step], ends.get(step.previous, 0.0))
    return holds
