"""Whole small models, made from a seed and compared with enumeration or quadrature.

    python -m tests.generated --first 0 --count 2000 --workers 2

Each family is a module whose ``draw(rng)`` returns a `case.Case`. A new family needs a line in
`compare.FAMILIES`, a new kind of variable a function in `kinds`, and a new op a line in `moves`.
Any such addition changes which model a seed stands for.
"""
