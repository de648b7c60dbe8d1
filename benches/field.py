"""The systems of the field, with their points, in the race of `matrices.py`."""

from testbed.field import FIELD
from testbed.misleading import MISLEADING
from testbed.problems import cached

from .matrices import race

if __name__ == "__main__":
    makers = (FIELD | MISLEADING).items()
    race(((name, cached(name, make), "-rigid_body_modes") for name, make in makers), "field.md")
