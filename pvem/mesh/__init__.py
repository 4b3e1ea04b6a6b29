"""Polygon meshes as flat arrays: generators, readers and repair. No MPI, no PETSc."""
