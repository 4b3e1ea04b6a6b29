"""The monitor that keeps the fields within `method.bounds`."""
