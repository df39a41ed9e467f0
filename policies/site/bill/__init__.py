"""What the utility charges for a run of grid power, itemised."""

from policies.site.bill.items import Bill as Bill, Item as Item, PeriodBill as PeriodBill
from policies.site.bill.total import battery_cost as battery_cost, bill as bill
