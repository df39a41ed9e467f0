"""The cheapest dispatch for a history that is known in advance: the bound on what any policy can save."""

from policies.perfect.dispatch import Plan as Plan
from policies.perfect.dispatch import perfect as perfect
from policies.perfect.pieces import longest_piece_epochs as longest_piece_epochs
from policies.perfect.pieces import perfect_in_pieces as perfect_in_pieces
