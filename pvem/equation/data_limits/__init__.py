"""The limits that time-dependent data put on the steps."""
