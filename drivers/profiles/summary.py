"""What an installer needs to know of a profile, in words."""

from dataclasses import dataclass

from drivers.profiles.controls import RoleControl
from drivers.profiles.schema import Point, Profile


@dataclass(frozen=True, slots=True)
class ProfileSummary:
    transport: str
    takes: str
    has_timer: bool | None  # None if it takes no commands
    if_controller_dies: str
    wear: str
    written: dict[str, list[str]]  # by wear: the points that commands write, and where they are
    spared: list[str]  # stored in flash, and only ever read


def summarise(profile: Profile) -> ProfileSummary:
    controls = profile.controls()
    written: dict[str, list[str]] = {}
    names = [name for control in controls.values() for name in control.written_points()]
    for name in names:
        if name in profile.points:
            point = profile.points[name][0]
            written.setdefault(point.wear, []).append(f"{name} ({_place(point)})")
    takes = {"battery": profile.battery and profile.battery.takes, "pv": "PV limit", "genset": "start, stop"}
    takes |= {"charger": "current", "relay": "on, off"}
    return ProfileSummary(
        transport=profile.transport,
        takes="; ".join(takes[role] or "" for role in controls),
        has_timer=all(_has_timer(profile, control) for control in controls.values()) if controls else None,
        if_controller_dies=" ".join(control.if_controller_dies for control in controls.values()),
        wear=next(
            (wear for wear in ("flash", "unknown", "volatile") if wear in written), "unknown" if controls else ""
        ),
        written=written,
        spared=[
            f"{name} ({_place(point)})"
            for name, (point, *_) in profile.points.items()
            if point.wear == "flash" and name not in names
        ],
    )


def _has_timer(profile: Profile, control: RoleControl) -> bool:
    """A relay's timer that only the site file can name does not count."""
    return control.has_timer and (profile.relay is None or set(control.renew) <= set(profile.points))


def _place(point: Point) -> str:
    if point.models:
        return f"model {point.models[0]}"
    if point.address is None:
        return point.command_topic or point.topic or point.command_path or point.path or point.entity or ""
    return f"coil {point.address}" if point.table == "coil" else str(point.address)
