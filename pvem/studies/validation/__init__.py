"""Problems with known answers, and the study that solves them."""
