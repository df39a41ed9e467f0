"""Run as a script: print a region's public holidays as JSON, or the known regions if it is none of them."""

import json
import sys
from datetime import date

if __name__ == "__main__":
    import holidays

    country, _, part = sys.argv[1].partition("-")
    try:
        days = holidays.country_holidays(country, subdiv=part or None, years=range(2000, 2076), language="en_US")
        print(json.dumps({"days": {(day - date(1970, 1, 1)).days: name for day, name in days.items()}}))
    except NotImplementedError:
        known = holidays.list_supported_countries(include_aliases=False)
        print(json.dumps({"regions": [*known, *(f"{code}-{each}" for code in known for each in known[code])]}))
