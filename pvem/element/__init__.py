"""Virtual elements on batches of polygons, from arrays to arrays. No MPI, no PETSc."""
