"""The site: battery, grid, tariff, calendar and bill."""

from policies.site.battery import Battery
from policies.site.model import Site
from policies.site.peaks import PeakTracker
from policies.site.schedule import Schedule
from policies.site.site_file import SiteFile

__all__ = ["Battery", "PeakTracker", "Schedule", "Site", "SiteFile"]
