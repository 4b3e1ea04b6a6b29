"""Pictures of results and meshes. They need neither MPI nor a display."""
