"""Energy reservoirs, mixing efficiency and phases (paper, sections 3.2 and 4)."""
