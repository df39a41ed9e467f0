"""What the utility charges for a run of grid power, itemised."""

from policies.site.bill.items import Bill as Bill
from policies.site.bill.items import Item as Item
from policies.site.bill.items import PeriodBill as PeriodBill
from policies.site.bill.total import battery_cost as battery_cost
from policies.site.bill.total import bill as bill
