"""Reading the site file, and saying clearly what is wrong with it."""

from policies.site.site_file.reading import SiteFile as SiteFile
