"""The ways in which a device, or its description, can be wrong."""


class DeviceConfigError(ValueError):
    """A `[[device]]` table or a profile is wrong. The message names the device or file, the key and the cause."""


class LinkError(Exception):
    """The device could not be reached, or did not answer."""


class RefusedError(Exception):
    """The device answered, and said no."""


class WrongDeviceError(Exception):
    """The device is not what its profile describes."""
