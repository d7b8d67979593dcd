"""The joint model of Zachos, Damoulas and Girolami (2024), called "the paper" in this package.

`interaction` has the gravity model and its Harris-Wilson prior, `log_z` the prior's normalising
constant, and `density` the posterior. `tuned` and `paper` are two Markov chains for that
posterior, and `model` has the fits that run them.
"""
