"""Whole-number tables drawn from the Poisson law conditioned on constraints.

Start at `conditional`, which chooses a sampler: `space` draws exactly with at most one margin,
`fisher` serves both margins, `blocks` coarse flows, and `listed` very large tables. Their moves
are in `worms`, `tree` and `block_moves`, and `mixing` sets and checks the number of sweeps. Beside
them, `balancing` fits fractional tables, `sum_moves` moves a table towards observed sums,
`three_way` splits one among segments, and `moves` has the paper's single Markov-basis moves.

An intensity is a table of Poisson means, in trips. A flat table has cell (i, j) at i * width + j.
"""
