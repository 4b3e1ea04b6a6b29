"""What every layer needs: errors, array idioms, and writing files and lines whole."""
