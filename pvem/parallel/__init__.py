"""Start-up and collective failure; partitioning; distribution; numbering and halos."""
