"""A scan and a start go in, and a solution comes out. Nothing given is ever changed.

Begin with `solver`. Around it:

- What goes in: `problem`, with the added rows of `supplement`; `frame`; `scan`; `start` or `sweep`.
- The iterations, which all work on `least_squares`: `newton` with `descent`, `leaves` and `stems`,
  or `decoupled`. `again` is the short way for a usual scan, and `directions` looks among the minima
  that ammeters leave.
- What comes out: `solution`, with its `linearisation` and `flows`.
- `tableau` stands apart: it solves for multipliers that can be tested.
"""
