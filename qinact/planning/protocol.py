"""What the summary of a plan says: its tables, and its assumptions as a protocol's sentences."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from qinact.common.doubts import Doubt, anywhere, warning_notes
from qinact.planning import shortfalls
from qinact.planning.sources import PILOT_ALPHA, ROLES, Pilot, Source
from qinact.planning.trial import Trial
from qinact.reporting import group_table
from qinact.reporting.cautions import Cautions, for_readers
from qinact.reporting.numbers import RISK_PLACES, expected_text, places_for, time_places
from qinact.reporting.tables import Summary, Table
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import level_percent, number_text, time_text

# A larger trial is out of anyone's reach, and its size is not printed.
LARGEST_SHOWN = 10**9


@dataclass(frozen=True, eq=False, kw_only=True)
class Protocol:
    """A trial with its size, and how it was asked for."""

    trial: Trial
    n: int
    wanted: float | None  # the power that was asked for, if the size was not
    source: Source
    hazard_ratio: float | None
    unit: str | None
    doubts: list[Doubt]

    @property
    def power(self) -> float:
        """The formula's power at this size."""
        return float(self.trial.power(self.n))

    @property
    def events(self) -> float:
        """The events that are expected by t0."""
        return float(self.trial.split(self.n) @ self.trial.event_shares)

    @property
    def is_rough(self) -> bool:
        """Whether the formula is in doubt."""
        return any(doubt.code == shortfalls.ROUGH for doubt in self.doubts)

    def summary(self, labels: Labels, title: str | None, is_brief: bool) -> Summary:
        """Tabulate the arms and any pilot's interval, above the sentences."""
        tables = [self._arms_table(title or "Sample Size")]
        notes = [
            " ".join(self._question()),
            " ".join([*self._origin(labels), self._effect()]),
            " ".join(self._follow_up()),
            " ".join(self._answer()),
        ]
        if pilot := self.source.pilot:
            if pilot.limits is not None:
                tables.append(self._interval_table(pilot))
            notes.append(" ".join(self._reservations(pilot)))
        return Summary(tables, [*notes, *self._warnings(is_brief)])

    # Numbers as text.

    def _time(self, value: float) -> str:
        return time_text(
            value, self.unit or ("time unit" if value == 1 else "time units")
        )

    def _figure(self, value: float) -> str:
        trial = self.trial
        least = time_places(trial.t0) if trial.endpoint.is_time else RISK_PLACES
        places = places_for(trial.distance() / 10, least, least + 6)
        return f"{round(value, places) + 0.0:.{places}f}"  # never -0.00

    def _in_unit(self, text: str) -> str:
        return (
            f"{text} {self.unit}" if self.unit and self.trial.endpoint.is_time else text
        )

    # The tables.

    def _arms_table(self, title: str) -> Table:
        trial, endpoint = self.trial, self.trial.endpoint
        counts = trial.split(self.n)
        rows = [["Subjects", *(f"{n:,.0f}" for n in [*counts, self.n]), ""]]
        for name, shares in [
            ("Expected events by t0", trial.event_shares),
            ("Expected at risk at t0", trial.followed_shares),
        ]:
            rows.append(
                [name, *map(expected_text, [*counts * shares, counts @ shares]), ""]
            )
        if endpoint.is_time:
            rows.append(
                ["Risk", *(f"{arm.curves.risk:.3g}" for arm in trial.arms), "", ""]
            )
        name = endpoint.title.capitalize() + ", if event" * bool(endpoint.q)
        if endpoint.is_time and self.unit:
            name += f" ({self.unit})"
        figures = (self._figure(arm.figure) for arm in trial.arms)
        rows.append([name, *figures, "", self._figure(trial.difference)])
        arms = map(str.capitalize, ROLES)
        header = [f"t0 = {time_text(trial.t0, self.unit)}", *arms, "Total", "Difference"]
        return Table(rows, "lrrrr", header, title)

    def _interval_table(self, pilot: Pilot) -> Table:
        assert pilot.limits is not None
        trial, power = self.trial, self.wanted or self.power
        lower, upper = pilot.limits
        rows = []
        for name, difference in [
            ("Lower limit", lower),
            ("Estimate", trial.difference),
            ("Upper limit", upper),
        ]:
            cells = ["none", ""]
            if trial.distance(difference) > 0:
                size = self.n if name == "Estimate" else trial.size(power, difference)
                text = f"{size:,}" if size < LARGEST_SHOWN else "none"
                cells = [text, _percent(float(trial.power(self.n, difference)))]
            rows.append([name, self._figure(difference), *cells])
        header = [
            f"The pilot's {level_percent(PILOT_ALPHA)} interval",
            "Difference",
            f"Subjects for\n{_percent(power)} power",
            f"Power with\n{self.n:,} subjects",
        ]
        return Table(rows, "lrrr", header)

    # The sentences.

    def _question(self) -> Iterator[str]:
        trial, endpoint = self.trial, self.trial.endpoint
        among = (
            "among those who have the event by then"
            if endpoint.q
            else "over all subjects"
        )
        of_event = " of the event" * (endpoint.name == "risk")
        yield (
            f"The endpoint is the {endpoint.title}{of_event} by t0 = {self._time(trial.t0)} from "
            f"randomisation, {among}."
        )
        if not trial.margin:
            yield (
                "The arms will be compared by a two-sided test of their difference, at the "
                f"{100 * trial.alpha:g}% level."
            )
            return
        side = "below" if endpoint.worse > 0 else "above"
        yield (
            f"Treatment will be found non-inferior if the two-sided {level_percent(trial.alpha)} "
            f"interval for the difference, treated less control, lies {side} "
            f"{self._in_unit(number_text(endpoint.worse * trial.margin))}, which is a one-sided "
            f"test at the {50 * trial.alpha:g}% level."
        )

    def _origin(self, labels: Labels) -> Iterator[str]:
        """Say where the arms' curves come from."""
        pilot = self.source.pilot
        if pilot is None:
            sources = zip(self.source.names, ROLES, strict=False)
            each = (f"{name} in the {arm} arm" for name, arm in sources)
            yield f"The time to the event is assumed to follow {' and '.join(each)}."
        else:
            yield from _of_pilot(pilot, labels)
        if self.hazard_ratio is not None:
            rivals = ", and not to change that of the competing events"
            yield (
                f"Treatment is assumed to multiply the hazard of the event by "
                f"{self.hazard_ratio:g} at all times"
                f"{rivals * bool(self.trial.arms[0].curves.competing.any())}."
            )

    def _effect(self) -> str:
        trial = self.trial
        control, treated = (self._in_unit(self._figure(arm.figure)) for arm in trial.arms)
        return (
            f"The {trial.endpoint.title} is then {control} in the control arm and {treated} in the "
            f"treated arm, a difference of {self._in_unit(self._figure(trial.difference))}."
        )

    def _follow_up(self) -> Iterator[str]:
        schedule = self.trial.schedule
        entry = ""
        if schedule.accrual:
            entry = f"Subjects enter at an even rate over {self._time(schedule.accrual)}"
        if entry and schedule.follow_up is not None:
            length = self._time(schedule.follow_up)
            yield f"{entry}, and follow-up ends {length} after the last entry."
        elif entry:
            yield f"{entry}, and follow-up goes on until each has reached t0."
        else:
            yield "Follow-up goes on until every subject has reached t0."
        if not schedule.dropout:
            yield "Nobody is assumed to drop out."
            return
        step = self._time(1).removeprefix("1 ")
        yield (
            f"In both arms, {100 * schedule.dropout:.3g}% are assumed to drop out per {step}, or "
            f"{_percent(1 - float(schedule.retained(self.trial.t0)))} by t0, for reasons that are "
            "unrelated to the outcome."
        )

    def _answer(self) -> Iterator[str]:
        trial = self.trial
        counts = trial.split(self.n)
        ratio = (
            f"{trial.allocation:.4g}:1"
            if trial.allocation >= 1
            else f"1:{1 / trial.allocation:.4g}"
        )
        yield (
            f"With {ratio} allocation, {self.n:,} subjects ({counts[1]:,.0f} treated and "
            f"{counts[0]:,.0f} controls) give {_percent(self.power)} power, and "
            f"{expected_text(self.events)} events are expected by t0."
        )
        yield (
            "The power is from the large-sample variance of each arm's estimate, which allows for "
            "censoring."
        )
        if (likely := shortfalls.other_power(trial, self.n)) is not None:
            yield from filter(None, [shortfalls.failure_text(trial, self.n)])
            yield f"A closer approximation puts this trial's power at about {likely:.0%}."

    def _reservations(self, pilot: Pilot) -> Iterator[str]:
        """Say what the pilot's own chance error does to the plan."""
        if pilot.limits is None:
            yield "The pilot's curves are taken as true, and their chance error is not allowed for."
        else:
            yield (
                "The pilot's difference is itself uncertain. The table of its interval moves it to "
                "each limit, and holds the variances as they are."
            )
            if min(map(self.trial.distance, pilot.limits)) <= 0:
                what = (
                    "a harm as large as the margin"
                    if self.trial.margin
                    else "no difference"
                )
                yield f"That interval includes {what}, at which no size gives the power."
        if self.trial.endpoint.q:
            yield (
                "A quantile's variance also rests on the density of the pilot's events near it. "
                f"That alone gives the size a standard error of about {pilot.size_error:.0%}."
            )

    def _warnings(self, is_brief: bool) -> list[str]:
        pilot = self.source.pilot
        of_data = pilot.about.doubts if pilot else []
        of_table = pilot.doubts if pilot else []
        if is_brief:
            doubts = [*for_readers([*of_data, *self.doubts]), *anywhere(of_table)]
            return Cautions([doubts]).notes()
        borrowed = (doubt.only_for("the pilot") for doubt in [*of_data, *of_table])
        return warning_notes([*self.doubts, *borrowed])


def _of_pilot(pilot: Pilot, labels: Labels) -> Iterator[str]:
    about, fit = pilot.about, pilot.fit
    group_table.check_labels(about, [fit], labels)
    names = group_table.group_names(fit, labels)
    for arm, j in zip(ROLES, pilot.groups, strict=False):
        name = names[j].replace("\n", ", ")
        whom = f"the pilot's group “{name}”" if len(names) > 1 else "the pilot"
        yield (
            f"The {arm} arm is assumed to fare like {whom}, which had "
            f"{fit.counts[j, 0]:,.0f} subjects and {fit.n_events[j]:,.0f} events by t0."
        )
    if about.n_rows is not None:
        yield f"The pilot is a subset of a table of {about.n_rows:,} rows."
    if about.named("weights"):
        yield f"The pilot is weighted by {about.named('weights')}, and the trial will not be."
    if fit.cause is not None:
        yield "The event is that of any cause."
    elif group_table.has_competing(about, fit):
        yield f"The event is cause {about.cause}, and the others compete with it as in the pilot."


def _percent(share: float) -> str:
    return (
        "over 99.9%" if share >= 0.9995 else f"{100 * share:.1f}".removesuffix(".0") + "%"
    )
