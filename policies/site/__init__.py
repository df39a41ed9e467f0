"""The site: battery, grid, tariff, calendar and bill."""

from policies.site.battery import Battery as Battery
from policies.site.model import Site as Site
from policies.site.peaks import PeakTracker as PeakTracker
from policies.site.schedule import Schedule as Schedule
from policies.site.site_file import SiteFile as SiteFile
