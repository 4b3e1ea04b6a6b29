"""The semi-discrete equation M du/dt = F(t, u), its spectrum, and linear solves with it."""
