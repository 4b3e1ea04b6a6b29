"""The mesh of a case on one rank, with the cells and edges that its entries select."""
