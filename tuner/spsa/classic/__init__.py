"""The papers' own methods. Importing their names loads nothing else."""

METHODS = (
    "tracking",
    "two-sided",
    "one-sided",
    "one-measurement",
    "kiefer-wolfowitz",
    "decaying",
    "polyak",
    "legendre-2",
    "legendre-5",
    "monte-carlo",
)
