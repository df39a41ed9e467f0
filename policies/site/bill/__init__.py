"""What the utility charges for a run of grid power, itemised."""

from policies.site.bill.items import Bill, Item, PeriodBill
from policies.site.bill.total import battery_cost, bill

__all__ = ["Bill", "Item", "PeriodBill", "battery_cost", "bill"]
