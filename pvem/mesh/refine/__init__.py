"""Refinement of any polygon mesh: each given cell is the root of a tree, and the leaves are the refined mesh."""
