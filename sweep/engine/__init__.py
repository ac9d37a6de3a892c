"""Computing the cells of a study: scheduling, tiles, launches, calculus and searches.

Nothing here knows a model. What is true of one alone is declared in ``sweep.catalogue``.
"""
