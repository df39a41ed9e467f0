"""What several grid-connected methods share: their solvers, and their view of the tariff."""
