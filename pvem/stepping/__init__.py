"""The spectrum, and the time-stepping schemes behind one small interface."""
