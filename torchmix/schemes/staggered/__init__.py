"""The paper's scheme (section 2.3), with its continuous adjoint."""
