"""How sure a fit is, and whether the density decreases at all."""
