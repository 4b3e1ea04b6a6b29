"""Smoothed Voronoi meshes, built one tile at a time.

Interfaces cut the box into `blocks`. Each block is sown with one seed to a bucket (`strata`), and its cells come from
`clipping` in exact arithmetic. A vertex is named by its position on a fine `lattice`, so tiles agree without talking.
"""
