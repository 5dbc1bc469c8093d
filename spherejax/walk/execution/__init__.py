"""How a run is carried out: two compiled loops, and the one loop on the host that calls them."""
