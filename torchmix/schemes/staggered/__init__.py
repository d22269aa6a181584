"""The finite-difference scheme of Marcotte & Caulfield (2018, section 2.3), and its adjoint."""
