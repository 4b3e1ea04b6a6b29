"""The semi-discrete equation d/dt H(u) = F(t, u), and how it is built from a case."""
