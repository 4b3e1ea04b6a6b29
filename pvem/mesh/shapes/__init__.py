"""Rectangles, circles and polygons, cut into a generated background mesh.

shape       the entries of a case, checked
circles     where circles meet other outlines, and the polygons that stand for them
graph       segments that meet only at their ends, and the faces between them
painting    which shape is on top, and which outlines can be seen
cutting     the cells near those outlines, cut along them
merging     slivers, joined to their neighbours
tags        the labels of cells and edges, alike on every rank
share       one rank's cells, with their ids and tags
"""
