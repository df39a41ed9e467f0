"""A site: everything that a policy depends on."""

import re
from datetime import date, time
from difflib import get_close_matches
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from policies.arrays import Bools, Ints
from policies.site.battery import Battery
from policies.site.calendar import Calendar, day_number, month_days, utc_offset_s
from policies.site.charging import NO_BATTERY, Charger, Charging, FlexibleLoad, check_names
from policies.site.declared_days import DayRuns, declared_as
from policies.site.genset import Genset, Island
from policies.site.grid import Grid
from policies.site.holidays import public_holidays
from policies.site.limit import ScheduledLimit
from policies.site.section import Label, Section
from policies.site.tariff import Minutes, Tariff
from policies.site.times import DAY_KINDS, Moments, minutes_of, month_day_of


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        zones = {spelling.lower(): zone for zone in available_timezones() for spelling in (zone, zone.split("/")[-1])}
        close = get_close_matches(name.lower().replace(" ", "_"), zones, 1, 0.8)
        hint = f"did you mean {zones[close[0]]!r}?" if close else 'write it like "Europe/Berlin" or "America/Chicago"'
        raise ValueError(f"{name!r} is not an IANA time zone; {hint}") from None
    return name


def _known_region(region: str) -> str:
    public_holidays(region)
    return region


Zone = Annotated[str, AfterValidator(_known_zone)]


class Reserve(Section):
    """The energy that must be stored by a given time each day."""

    stored_kwh: float = Field(gt=0)
    by: str  # local time
    penalty_per_kwh: float | None = Field(default=None, gt=0, le=1e9)  # per kWh short; default: it must be met

    @field_validator("by", mode="before")
    @classmethod
    def _is_a_time(cls, given: object) -> str:
        text = given.isoformat().removesuffix(":00") if isinstance(given, time) else str(given).strip()
        found = re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])", text)
        if not found or int(found[1]) * 60 + int(found[2]) > 1440:
            raise ValueError(f'{text!r} is not a time of the 24 hour clock; write it like "16:00"')
        return text.zfill(5)

    @property
    def minute(self) -> int:
        return int(self.by[:2]) * 60 + int(self.by[3:])

    def check_fits(self, battery: Battery, epoch_minutes: int) -> None:
        if self.stored_kwh > battery.max_kwh * (1 + 1e-9):
            raise ValueError(f"reserve.stored_kwh: the battery holds at most {battery.max_kwh:g} kWh, at max_soc")
        if self.minute % epoch_minutes:
            raise ValueError(f"reserve.by: {self.by!r} is inside an epoch; use a multiple of {epoch_minutes} minutes")


class PolicySettings(Section):
    """What the owner tells a policy. A change disowns no policy file."""

    fixed_cap_kw: float | None = Field(default=None, ge=0, le=1e7)  # what `fixed-cap` holds
    # The default policy's learned numbers, in place of those that ship. The site file's reader fills it from the file.
    blend_file: str | None = None
    blend: dict[str, dict[str, Annotated[float, Field(ge=-20, le=20)]]] | None = None


class Site(Section):
    name: Label = "site"
    timezone: Zone
    epoch_minutes: Minutes = 15
    holidays: Annotated[str, AfterValidator(_known_region)] | None = None
    extra_holidays: tuple[date | str, ...] = ()  # a date, or "12-24" for every year
    not_holidays: tuple[str, ...] = ()  # names of the region's holidays that are working days here
    closed_days: DayRuns = ()  # these two tell the demand model what to expect, and change no price
    high_days: DayRuns = ()
    battery: Battery
    grid: Grid = Grid()
    tariff: Tariff = Tariff()
    reserve: Reserve | None = None
    genset: Genset | None = None
    island: Island = Island()
    charger: tuple[Charger, ...] = ()
    charging: Charging = Charging()
    flexible_load: tuple[FlexibleLoad, ...] = ()
    limit: tuple[ScheduledLimit, ...] = Field(default=(), max_length=200, exclude=True)  # no table depends on them
    policy: PolicySettings = Field(default=PolicySettings(), exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _may_lack_a_battery(cls, given: Any) -> Any:
        steers = isinstance(given, dict) and (given.get("charger") or given.get("flexible_load"))
        return {"battery": NO_BATTERY} | given if steers else given

    @model_validator(mode="after")
    def _can_steer(self) -> Self:
        check_names(self.charger, self.flexible_load)
        for number, load in enumerate(self.flexible_load, 1):
            if any(minute % self.epoch_minutes for minute in minutes_of(load.window)):
                raise ValueError(f"flexible_load[{number}].window: use multiples of {self.epoch_minutes} minutes")
        if self.reserve and not self.has_battery:
            raise ValueError("reserve: this table needs a [battery]")
        if self.steers and self.genset:
            table = "charger" if self.charger else "flexible_load"
            raise ValueError(f"{table}: gridkeel steers chargers and loads only on a grid, and not beside a [genset]")
        if self.charging != Charging() and not self.charger:
            raise ValueError("charging: this table needs a [[charger]]")
        return self

    @model_validator(mode="after")
    def _limits_change_between_epochs(self) -> Self:
        for number, limit in enumerate(self.limit, 1):
            if self.genset:
                raise ValueError("limit: a site with a [genset] has no grid to limit")
            minutes = [minute for span in limit.spans for hours in span.hours for minute in minutes_of(hours)]
            if any(minute % self.epoch_minutes for minute in minutes):
                raise ValueError(f"limit[{number}].hours: use multiples of {self.epoch_minutes} minutes")
            if self.tariff.holidays_as != "holiday" and any("holiday" in span.weekdays for span in limit.spans):
                raise ValueError(f'limit[{number}].weekdays: "holiday" needs holidays_as = "holiday" under [tariff]')
        return self

    @field_validator("extra_holidays")
    @classmethod
    def _are_days(cls, days: tuple[date | str, ...]) -> tuple[date | str, ...]:
        parsed = tuple(date.fromisoformat(day) if isinstance(day, str) and len(day) == 10 else day for day in days)
        for day in parsed:
            if isinstance(day, str):
                month_day_of(day)
        return parsed

    @model_validator(mode="after")
    def _has_a_grid_or_a_genset(self) -> Self:
        if self.genset is None:
            if self.island != Island():
                raise ValueError("island: this table needs a [genset]")
            if self.reserve:
                self.reserve.check_fits(self.battery, self.epoch_minutes)
            return self
        if self.reserve:
            raise ValueError("reserve: this table needs a grid to charge from, and a site with a [genset] has none")
        if not self.battery.is_linear:
            raise ValueError("battery: peukert and shared_inverter_efficiency are not modelled beside a [genset]")
        self.island.check_fits(self.battery.min_soc, self.battery.max_soc, self.epoch_hours)
        if self.grid != Grid():
            raise ValueError("grid: a site with a [genset] has no grid; remove one of the two")
        if self.tariff != Tariff(currency=self.tariff.currency):
            raise ValueError("tariff: a site with a [genset] has no grid, so currency is the only key that applies")
        return self

    @model_validator(mode="after")
    def _battery_is_on_a_phase_that_exists(self) -> Self:
        if (self.battery.phase or 1) > self.grid.phases:
            raise ValueError(
                f"battery.phase: there is no phase {self.battery.phase}; grid.phases is {self.grid.phases}"
            )
        return self

    @model_validator(mode="after")
    def _knows_its_holidays(self) -> Self:
        if self.tariff.holidays_as and not (self.holidays or self.extra_holidays):
            raise ValueError('tariff.holidays_as: say which days are holidays, like holidays = "DE-BY" under [site]')
        names = set(public_holidays(self.holidays).values()) if self.holidays else set()
        for name in self.not_holidays:
            if not name or not any(name.lower() in known.lower() for known in names):
                hint = "".join(f"; did you mean {close!r}?" for close in get_close_matches(name, names, 1, 0.4))
                raise ValueError(f"site.not_holidays: {name!r} is not among this region's holidays{hint}")
        return self

    @model_validator(mode="after")
    def _prices_change_between_intervals(self) -> Self:
        tariff = self.tariff
        for key, span in tariff.spans():
            change = re.match(r"tariff\.change\[(\d+)", key)
            netting = tariff.editions[int(change[1]) if change else 0].value.netting_minutes
            other = ("demand_minutes", tariff.demand_minutes) if ".demand[" in key else ("netting_minutes", netting)
            for setting, minutes in (("epoch_minutes", self.epoch_minutes), other):
                for hours in span.hours:
                    if minutes and any(minute % minutes for minute in minutes_of(hours)):
                        raise ValueError(
                            f"{key}.hours: {hours!r} cuts an interval of {minutes} minutes in two; "
                            f"move it to a multiple of {minutes} minutes, or shorten {setting}"
                        )
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def epoch_s(self) -> int:
        return self.epoch_minutes * 60

    @property
    def epoch_hours(self) -> float:
        return self.epoch_minutes / 60

    @property
    def epochs_per_day(self) -> int:
        return 1440 // self.epoch_minutes

    @property
    def demand_s(self) -> int:
        """The time over which the utility averages demand."""
        return 60 * (self.tariff.demand_minutes or self.epoch_minutes)

    @property
    def hold_s(self) -> int:
        """The time over which the average import must stay under a directive's cap."""
        return min(self.epoch_s, self.demand_s)

    @property
    def steers(self) -> bool:
        """Whether it has car chargers or flexible loads."""
        return bool(self.charger or self.flexible_load)

    @property
    def has_battery(self) -> bool:
        return self.battery != NO_BATTERY

    @property
    def islanded(self) -> bool:
        return self.genset is not None

    def epoch_start_s(self, at_s: float) -> int:
        return self.interval_start_s(at_s, self.epoch_s)

    def hold_start_s(self, at_s: float) -> int:
        return self.interval_start_s(at_s, self.hold_s)

    def interval_start_s(self, at_s: float, length_s: int) -> int:
        """The start of the interval that holds `at_s`. Intervals follow the local clock, even 30 minutes off UTC."""
        return int(at_s) - (int(at_s) + utc_offset_s(at_s, self.zone)) % length_s

    def holiday_flags(self, days: Ints) -> Bools:
        """Which of these local days (since 1970) are holidays."""
        public = public_holidays(self.holidays) if self.holidays else {}
        worked = [name.lower() for name in self.not_holidays]
        listed = [day for day, name in public.items() if not any(each in name.lower() for each in worked)]
        listed += [day_number(day) for day in self.extra_holidays if isinstance(day, date)]
        yearly = [month_day_of(day) for day in self.extra_holidays if isinstance(day, str)]
        flags = np.isin(days, listed)
        return flags | np.isin(month_days(days), yearly) if yearly else flags

    def declared(self, days: Ints) -> Ints:
        """For each of these local days (since 1970), `ORDINARY`, `CLOSED` or `HIGH`."""
        return declared_as(self.closed_days, self.high_days, days)

    def moments(self, calendar: Calendar) -> Moments:
        """The calendar as the tariff sees it."""
        day_kind = calendar.weekday
        if self.tariff.holidays_as:
            day_kind = np.where(self.holiday_flags(calendar.day), DAY_KINDS.index(self.tariff.holidays_as), day_kind)
        return Moments(calendar.minute, day_kind, month_days(calendar.day), calendar.day)
