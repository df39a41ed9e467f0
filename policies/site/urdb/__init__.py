"""Tariffs from records of the OpenEI Utility Rate Database."""

from policies.site.urdb.convert import with_urdb as with_urdb
